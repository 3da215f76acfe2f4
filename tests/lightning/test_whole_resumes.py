"""A resume from one ordinary file misses and repeats no batch, and no save by too few ranks hangs."""

import os
import random
from pathlib import Path

import pytest
import torch
from helpers.fits import At, Net, flat, join, network, trainer_for
from helpers.processes import Job, on_hosts, once
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import OnExceptionCheckpoint
from lightning.pytorch.strategies import DDPStrategy
from torch.distributed.fsdp import fully_shard
from torch.utils.data import DataLoader, IterableDataset
from torchdata.stateful_dataloader import StatefulDataLoader

from signsvrg import SVRGCallback, SVRGShardedStrategy
from signsvrg.lightning.checkpoints import saving


class OwnSampler:
    def __init__(self, shuffler=random):
        self.shuffler = shuffler

    def __len__(self):
        return 24

    def __iter__(self):
        return iter(self.shuffler.sample(range(24), 24))


class Stream(IterableDataset):
    def __init__(self, length=24):
        self.length = length

    def __iter__(self):
        return iter(OwnSampler()) if self.length == 24 else iter(range(self.length))


LOADERS = {
    "shuffled": lambda: DataLoader(range(24), 2, shuffle=True),
    "own sampler": lambda: DataLoader(range(24), 2, sampler=OwnSampler()),
    "own batches": lambda: DataLoader(range(24), batch_sampler=[[n, n + 12] for n in range(12)]),
    "stream": lambda: DataLoader(Stream(), 2),
    "stateful": lambda: StatefulDataLoader(range(24), 2, shuffle=True),
    "stateful stream": lambda: StatefulDataLoader(Stream(26), 2),
}


class Noting(Net):
    def __init__(self):
        super().__init__(lambda: network(8))
        self.seen = []

    def training_step(self, batch, batch_idx):
        self.seen.append(batch.tolist())
        return self.net(batch[:, None].expand(-1, 40).double()).square().mean()


class SaveAfter(Callback):
    def on_train_batch_end(self, trainer, module, *_):
        if len(module.seen) == 5:
            trainer.save_checkpoint("five.ckpt")


def resumed(make, window):
    """The batches after the save, and the weights at the end, of the unbroken run and of the resumed one."""
    found = []
    for seed, path in (1, None), (2, "five.ckpt"):
        model = Noting()
        random.seed(seed + 2 * join()), torch.manual_seed(seed + 2 * join())
        trainer = trainer_for(
            {}, -1, max_epochs=1, accumulate_grad_batches=window, callbacks=[] if path else [SaveAfter()]
        )
        trainer.fit(model, make(), ckpt_path=path)
        found.append((model.seen if path else model.seen[5 - 5 % window :], flat(model)))
    return found


def two_epochs(make, strategy):
    random.seed(join()), torch.manual_seed(join())
    trainer_for(strategy, -1, max_epochs=2).fit(model := Noting(), make())
    return model.seen


def error_of(action):
    try:
        action()
    except Exception as error:
        return str(error)


class Sharded(Net):
    def configure_model(self):
        fully_shard(self.net, mesh=self.device_mesh["data_parallel"])


def fail(trainer):
    raise KeyError("on all ranks")


def saves():
    saving._PATIENCE_BETWEEN_STEPS = 1

    def alone(trainer):
        if trainer.is_global_zero:
            trainer.save_checkpoint("alone.ckpt")

    trainer = trainer_for({"exchange": "twobit"}, 4, callbacks=[At({2: alone})])
    trainer.fit(Net())
    saver = OnExceptionCheckpoint("failed")
    failing = trainer_for(SVRGShardedStrategy(), 4, callbacks=[At({3: fail}), saver], enable_checkpointing=True)
    assert "on all ranks" in error_of(lambda: failing.fit(Sharded()))
    trainer.strategy.barrier()
    steps = [torch.load(path)["global_step"] for path in ("alone.ckpt", "failed/on_exception.ckpt")]
    lone = trainer_for(SVRGShardedStrategy(), 1)
    lone.fit(Sharded())
    return (
        steps,
        error_of(lambda: lone.is_global_zero and lone.save_checkpoint("lone.ckpt")),
        Path("lone.ckpt").exists(),
    )


class Unseeded(IterableDataset):
    def __iter__(self):
        return iter(OwnSampler(random.SystemRandom()))


def everything():
    rank = join()
    found = {(name, window): resumed(make, window) for name, make in LOADERS.items() for window in (1, 3)}
    found |= {name: [two_epochs(make, each) for each in ({}, DDPStrategy())] for name, make in LOADERS.items()}
    found["lost"] = error_of(
        lambda: resumed(lambda: DataLoader(range(24), 2, sampler=OwnSampler(random.SystemRandom())), 1)
    )
    found["lost stream"] = error_of(lambda: resumed(lambda: DataLoader(Unseeded(), 2), 1))
    limited = trainer_for({}, -1, max_epochs=2, limit_train_batches=4)
    limited.fit(Noting(), DataLoader(Stream(8 + 4 * rank), 2))
    found["limited"] = limited.global_step
    uneven = trainer_for({}, -1, max_epochs=1, callbacks=[SVRGCallback()])
    found["uneven"] = error_of(lambda: uneven.fit(Noting(), DataLoader(Stream(8 + 4 * rank), 2)))
    return found | {"saves": saves()}


outcomes = once(lambda: on_hosts(2, 1, everything))


@pytest.mark.parametrize("name", LOADERS)
def test_an_unbroken_run_has_the_batches_that_lightnings_own_strategy_gives(name):
    for ours, lightnings in (rank[name] for rank in outcomes()):
        assert ours == lightnings


@pytest.mark.parametrize("window", [1, 3])
@pytest.mark.parametrize("name", LOADERS)
def test_every_rank_goes_on_with_the_batches_that_no_step_has_used(name, window):
    for rank in outcomes():
        (batches, weights), (resumed_batches, resumed_weights) = rank[name, window]
        assert resumed_batches == batches
        assert torch.equal(resumed_weights, weights)


@pytest.mark.parametrize("name", ["lost", "lost stream"])
def test_a_loader_that_cannot_repeat_its_epoch_stops_the_resume(name):
    assert all("cannot be put back" in rank[name] for rank in outcomes())


def test_streams_of_unequal_length_are_refused():
    assert all("[4, 6] batches" in rank["uneven"] for rank in outcomes())


def test_a_limit_evens_streams_out():
    assert [rank["limited"] for rank in outcomes()] == [8, 8]


UNCOUNTED = {  # the shorter stream's batches, the strategy, and the Trainer's arguments
    "no callback": (4, dict, dict),
    "empty": (0, dict, dict),
    "local steps": (5, lambda: {"sync_every": 4}, dict),
    "a limit above it": (4, dict, lambda: {"limit_train_batches": 20}),
    "sampled μ": (40, DDPStrategy, lambda: {"callbacks": [SVRGCallback(reference_batches=2)]}),
}


def uncounted(name):
    batches, strategy, options = UNCOUNTED[name]
    trainer = trainer_for(strategy(), -1, max_epochs=2, **options())
    error = error_of(lambda: trainer.fit(Noting(), DataLoader(Stream(2 * batches + 20 * (1 - join())), 2)))
    Path(f"error{join()}").write_text(str(error))
    os._exit(0)  # the ranks are no longer together


@pytest.mark.parametrize("name", UNCOUNTED)
def test_streams_that_nothing_has_counted_get_our_error_where_the_first_ends(name):
    assert Job(2, uncounted, name).exit_codes(60) == [0, 0]
    assert f"Rank 1's stream ends after {UNCOUNTED[name][0]} batches" in Path("error1").read_text()


def test_a_save_by_one_rank_or_after_an_exception_on_all_is_written_or_says_why_not():
    steps, error, exists = outcomes()[0]["saves"]
    assert steps == [2, 3]
    assert "on every rank" in error
    assert not exists
