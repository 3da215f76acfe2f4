"""Saves that not all ranks are in, and signals that reach one rank in the middle of a step."""

import functools
import os
import signal
from pathlib import Path

import pytest
import torch
from helpers.fits import Net, fit, flat, trainer_for
from helpers.processes import on_ranks, once
from lightning.pytorch.callbacks import OnExceptionCheckpoint
from lightning.pytorch.plugins.environments import SLURMEnvironment
from lightning.pytorch.utilities.exceptions import SIGTERMException

from signsvrg.lightning.checkpoints import saving

STRATEGIES = {
    "onebit": {"exchange": "onebit"},
    "local": {"exchange": "twobit", "sync_every": 4, "overlap_steps": 1, "local_checkpoints": True},
}
STEPS = 80


class Disturbed(Net):
    def __init__(self, action, ranks):
        super().__init__()
        self.action, self.ranks = action, ranks

    def on_before_backward(self, loss):
        if self.global_step == 5 and self.global_rank in self.ranks:
            self.action(self.trainer)


def scenarios(name):
    strategy, found = STRATEGIES[name], {}
    saving._PATIENCE = 0.5
    found["calm"] = flat(fit(strategy, STEPS))

    def in_a_handler(trainer):
        signal.signal(signal.SIGUSR2, lambda *_: trainer.save_checkpoint(f"{name}-handler.ckpt"))
        signal.raise_signal(signal.SIGUSR2)

    for where, action in {"handler": in_a_handler, "step": lambda t: t.save_checkpoint(f"{name}-step.ckpt")}.items():
        undisturbed = torch.equal(flat(fit(strategy, 8, Disturbed(action, [0]))), flat(fit(strategy, 8)))
        with pytest.warns(match="no longer bit for bit") if os.environ["RANK"] == "0" else torch.enable_grad():
            found[where] = undisturbed, flat(fit(strategy, 8, resume=f"{name}-{where}.ckpt"))

    saver = OnExceptionCheckpoint(".", f"{name}-terminated")
    with pytest.raises(SIGTERMException):
        fit(
            strategy,
            STEPS,
            Disturbed(lambda _: signal.raise_signal(signal.SIGTERM), [1]),
            callbacks=[saver],
            enable_checkpointing=True,
        )
    found["terminated"] = flat(fit(strategy, STEPS, resume=saver.ckpt_path))

    os.environ.update(SLURM_JOB_ID="7", SLURM_NTASKS="2", SLURM_NTASKS_PER_NODE="2", SLURM_NODEID="0")
    os.environ.update(SLURM_PROCID=os.environ["RANK"], SLURM_LOCALID=os.environ["RANK"], PATH=str(Path.cwd()))
    in_slurm = functools.partial(trainer_for, strategy, STEPS, default_root_dir=name)
    in_slurm(plugins=[SLURMEnvironment()]).fit(Disturbed(lambda _: signal.raise_signal(signal.SIGUSR1), [1]))
    (trainer := in_slurm(plugins=[SLURMEnvironment()])).fit(Net())
    for key in [key for key in os.environ if key.startswith("SLURM")]:
        del os.environ[key]
    return found | {"requeued": (Path(trainer.ckpt_path).name, flat(trainer))}


def everything():
    return {name: scenarios(name) for name in STRATEGIES}


@once
def outcomes():
    Path("scontrol").write_text('#!/bin/sh\necho "$@" >> asked\n')
    Path("scontrol").chmod(0o755)
    return on_ranks(2, everything), Path("asked").read_text()


@pytest.mark.parametrize("name", STRATEGIES)
@pytest.mark.parametrize("where", ["handler", "step"])
def test_a_rank_that_saves_alone_waits_for_nobody_and_its_file_resumes(name, where):
    (undisturbed, weights), (_, other) = (own[name][where] for own in outcomes()[0])
    assert undisturbed
    assert torch.equal(weights, other)


@pytest.mark.parametrize("name", STRATEGIES)
def test_a_signal_to_one_rank_saves_all_between_two_steps(name):
    found, asked = outcomes()
    assert asked == "requeue 7\n" * len(STRATEGIES)
    for own in (each[name] for each in found):
        assert own["requeued"][0] == "hpc_ckpt_1.ckpt"
        assert torch.equal(own["requeued"][1], own["calm"])
        assert torch.equal(own["terminated"], own["calm"])
