"""SIGTERM to a whole process group, as torchrun and SLURM send it: DataLoader workers and W&B's process get it too."""

import json
import multiprocessing
import os
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers.fits import At, Net, fit
from helpers.processes import Job, on_ranks, warned
from helpers.runs import rows, train, weights
from lightning.pytorch.callbacks import ModelCheckpoint
from PIL import Image
from torch.utils.data import DataLoader

from signsvrg.bench.learner import Learner
from signsvrg.lightning.stopping import spare_workers

STREAMED = ("data=imagefolder", "data.root=images", "data.memory_limit_gb=0", "data.workers=1", "data.batch_size=4")
RUN = (*STREAMED, "optimizer=sgd", "trainer.max_epochs=1", "trainer.log_every_n_steps=1")


def signal_the_group():
    subprocess.run(["sh", "-c", "trap '' TERM; kill -TERM 0"], check=True)  # a worker obeys its own parent
    time.sleep(1)  # for the others to die of it


def preempted_run():
    os.setsid()
    step = Learner.training_step

    def signalling_step(self, *arguments):
        if self.global_step == 3:
            assert multiprocessing.active_children()
            signal_the_group()
        return step(self, *arguments)

    Learner.training_step = signalling_step
    train("stopped", *RUN, "logger=wandb")


def test_a_run_with_workers_and_wandb_saves_is_requeued_and_resumes():
    for index, pixels in enumerate(np.random.default_rng(0).integers(256, size=(60, 8, 8), dtype=np.uint8)):
        Path(f"images/{index % 2}").mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(f"images/{index % 2}/{index}.png")
    Path("scontrol").write_text('#!/bin/sh\necho "$@" >> asked\necho JobState=RUNNING Requeue=1 PreemptTime=now\n')
    Path("scontrol").chmod(0o755)
    on_ranks(1, train, "calm", *RUN)
    os.environ.update(PATH=f"{Path.cwd()}{os.pathsep}{os.environ['PATH']}", SLURM_JOB_ID="7")
    assert Job(1, preempted_run).exit_codes() == [128 + signal.SIGTERM]
    assert Path("asked").read_text().splitlines()[-1] == "requeue 7"
    assert torch.load("stopped/checkpoints/last.ckpt", weights_only=True)["global_step"] == 4
    assert not Path("stopped/failure.json").exists()
    on_ranks(1, train, "stopped", *RUN, "logger=wandb")
    torch.testing.assert_close(weights("stopped"), weights("calm"), rtol=0, atol=0)
    assert rows("stopped") == rows("calm")


class WithWorkers(Net):
    def train_dataloader(self):
        return DataLoader(range(1000), num_workers=1, multiprocessing_context="fork")


def preempted_fit():
    os.setsid()
    callbacks = [At({2: lambda _: signal_the_group()}), ModelCheckpoint("saved", "last", save_on_exception=True)]
    with pytest.raises(SystemExit):
        fit({"exchange": "onebit"}, 1000, WithWorkers(), callbacks=callbacks, enable_checkpointing=True)


def test_a_users_own_workers_live_until_the_strategy_has_saved():
    on_ranks(2, preempted_fit)
    assert torch.load("saved/last.ckpt", weights_only=True)["global_step"] in range(2, 100)


def ends_of_children():
    release, context = spare_workers(), multiprocessing.get_context("fork")
    (other := context.Process(target=time.sleep, args=(60,))).start()
    next(batches := iter(DataLoader(range(9), num_workers=1, multiprocessing_context=context)))
    children = [other, *set(multiprocessing.active_children()) - {other}]
    release()
    for child in children:
        child.terminate()
        child.join(20)
    return [child.exitcode for child in children], len(batches)


def test_a_parent_can_still_end_its_workers_and_its_other_children():
    assert on_ranks(1, ends_of_children) == [([-signal.SIGTERM, 0], 9)]


def with_a_failing_tracker(stage):
    import wandb

    def fail(*_, **__):
        raise BrokenPipeError("gone")

    setattr(wandb if stage == "init" else wandb.Run, stage, fail)
    _, said = warned(lambda: train("run", "logger=wandb", "optimizer=sgd", "trainer.max_epochs=2"))
    return sum("W&B has failed" in each for each in said)


@pytest.mark.parametrize("stage", ["init", "log", "finish"])
def test_an_error_of_the_tracker_costs_one_warning_and_not_the_run(stage):
    assert on_ranks(1, with_a_failing_tracker, stage) == [1]
    assert json.loads(Path("run/result.json").read_text())["steps"] == 22
