"""Hosts that differ are refused or repaired, and Lightning's clocks make no host wait in mid-round."""

import inspect
import time
from datetime import timedelta
from functools import partial
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from helpers.fits import EPOCH, At, Net, adamw, fit, flat, join, network
from helpers.processes import on_hosts, once, warned
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader

import signsvrg
from signsvrg import LocalSteps, SVRGCallback, SVRGStrategy, VarianceReducer

ROUNDS = {"exchange": "twobit", "sync_every": 4, "overlap_steps": 2, "outer_momentum": 0.5}
# What the second host does otherwise, and the words that the refusal has to have.
DIFFERENCES = {
    "sync_every": ({"strategy": ROUNDS | {"sync_every": 8}}, "sync_every is 4 on rank 0 and 8 on rank 1"),
    "islands": ({"strategy": ROUNDS | {"island_size": 2}}, "island_size is None on rank 0 and 2 on rank 1"),
    "length": ({"steps": 9}, "max_steps is 8 on rank 0 and 9 on rank 1"),
    "accumulation": ({"accumulate_grad_batches": 2}, "accumulate_grad_batches is 1 on rank 0 and 2 on rank 1"),
    "time limit": ({"max_time": {"hours": 1}}, "having max_time is False on rank 0 and True on rank 1"),
}
# The second host's arguments of SVRGCallback, where the first has every_n_steps=4.
SNAPSHOT_DIFFERENCES = {
    "period": ({"every_n_steps": 5}, "every_n_steps is 4 on rank 0 and 5 on rank 1"),
    "alpha": ({"every_n_steps": 4, "coefficient": 0.5}, "coefficient is 'auto' on rank 0 and 0.5 on rank 1"),
    "estimator": ({"estimator": "recursive"}, "estimator is 'snapshot' on rank 0 and 'recursive' on rank 1"),
    "diagnoses": ({"every_n_steps": 4, "diagnose_every": 2}, "diagnose_every is None on rank 0 and 2 on rank 1"),
    "sampling": ({"every_n_steps": 4, "reference_batches": 2}, "reference_batches is False on rank 0 and True"),
}


def refusal(action):
    try:
        action()
    except ValueError as error:
        return str(error)
    return None


def with_lr(lr):
    return Net(optimizer=partial(torch.optim.AdamW, lr=lr))


def another_version():
    own, signsvrg.__version__ = signsvrg.__version__, f"9.{join()}"
    try:
        fit(ROUNDS, 8)
    finally:
        signsvrg.__version__ = own


def nudged(strategy, step, steps):
    """As unlike devices would, the second host rounds one step otherwise. Returns the weights at step 100 and last."""
    seen = []

    def nudge(trainer):
        rounds = getattr(trainer.strategy._exchange, "rounds", None)
        weights = rounds.outer.weights.parts[0] if rounds else next(trainer.lightning_module.parameters()).data
        weights.mul_(1 + 1e-6 * join())

    def look(trainer):
        with trainer.strategy.agreed():
            seen.append(flat(trainer))

    trainer = fit(strategy, steps, callbacks=[At({step: nudge, 100: look})])
    return [*seen, flat(trainer)]


def schedule_differs():
    def change(trainer):
        trainer.optimizers[0].param_groups[0]["lr"] *= 1 + join()

    fit({"exchange": "twobit"}, 100, callbacks=[At({5: change})])


def with_snapshots(strategy, **options):
    return flat(fit(strategy, 8, callbacks=[SVRGCallback(**options)]))


def snapshot_settings():
    rank, first = join(), {"every_n_steps": 4}
    found = {
        name: refusal(partial(with_snapshots, "ddp", **(options if rank else first)))
        for name, (options, _) in SNAPSHOT_DIFFERENCES.items()
    }
    found["no callback"] = refusal(lambda: fit({}, 8, callbacks=[SVRGCallback()][:rank]))
    found["sample sizes"] = with_snapshots({}, **first, reference_batches=2 + rank, coefficient=["auto", None][rank])
    model = DistributedDataParallel(network())
    arguments = model, adamw(model.parameters()), lambda _: None, DataLoader(range(4))
    return found | {"reducer": refusal(lambda: VarianceReducer(*arguments, every_n_steps=4 + rank))}


class Validated(Net):
    """Notes the step and the weights of each validation. The second host's take longer, so its clock starts later."""

    def __init__(self):
        super().__init__()
        self.seen = {}

    def val_dataloader(self):
        return DataLoader(range(1))

    def validation_step(self, batch):
        self.seen[self.global_step] = flat(self)

    def on_validation_end(self):
        time.sleep(0.1 * join())
        self.trainer.should_stop = len(self.seen) > 1  # a fast machine needs more steps for that


def can_validate_by_clock():
    return "timedelta" in str(inspect.signature(Trainer.__init__).parameters["val_check_interval"])


def validations(strategy, **options):
    options |= {"val_check_interval": timedelta(seconds=0.15), "num_sanity_val_steps": 0}
    fit(strategy | {"timeout": 20}, 20_000, model := Validated(), **options)
    return model.seen


def validating_by_clock():
    found = {
        ("validations", "rounds"): validations(ROUNDS),
        ("validations", "every step"): validations({"exchange": "twobit"}),
        ("validations", "every third epoch"): validations(ROUNDS, check_val_every_n_epoch=3),
    }
    return found | {"validation": waits_in_mid_round(model=Validated(), val_check_interval={"hours": 1})}


def waits_in_mid_round(since=10, **options):
    """Whether the second host gets to a round's twelfth step while the first stands still at an earlier one."""
    Path("through").unlink(missing_ok=True)
    dist.barrier()
    waited = []

    def stand_still(_):
        deadline = time.monotonic() + 3
        while join() == 0 and not Path("through").exists() and time.monotonic() < deadline:
            time.sleep(0.01)
        waited.append(not Path("through").exists())

    held = At({since: stand_still, 12: lambda _: join() and Path("through").touch()})
    options["callbacks"] = [*options.get("callbacks", ()), held]
    fit({"exchange": "twobit", "sync_every": 16, "overlap_steps": 12}, 16, **options)
    return waited[0]


def clocks():
    hourly = ModelCheckpoint("hourly", train_time_interval=timedelta(hours=1))
    found = {
        "max_time": waits_in_mid_round(max_time={"hours": 1}),
        "accumulating": waits_in_mid_round(1, max_time={"hours": 1}, accumulate_grad_batches=5),
        "interval": waits_in_mid_round(callbacks=[hourly], enable_checkpointing=True),
    }
    often = ModelCheckpoint("often", train_time_interval=timedelta(seconds=0.01), save_top_k=-1)
    trainer = fit(ROUNDS, 5000, max_time={"seconds": 0.5}, callbacks=[often], enable_checkpointing=True)
    return found | {"stopped at": trainer.global_step, "saves": len(list(Path("often").glob("*.ckpt")))}


def everything():
    rank, found = join(), {}
    for name, (changes, _) in DIFFERENCES.items():
        found[name] = refusal(partial(fit, **{"strategy": ROUNDS, "steps": 8} | (changes if rank else {})))
    found["version"] = refusal(another_version)
    found["lr"] = refusal(lambda: fit({"exchange": "twobit"}, 8, with_lr([0.001, 0.003][rank])))
    found["lr in rounds"] = flat(fit(ROUNDS | {"offload": bool(rank)}, 8, with_lr([0.001, 0.003][rank])))
    found["schedule"] = refusal(schedule_differs)
    model = network()
    found["plain loop"] = refusal(lambda: LocalSteps(model, adamw(model.parameters()), sync_every=4 + rank))
    for name, strategy in {"every step": {"exchange": "twobit"}, "rounds": ROUNDS}.items():
        found[name, "early"] = warned(partial(nudged, strategy, 5, 104))
        found[name, "late"] = warned(partial(nudged, strategy, 5, 8))
        found[name, "never"] = warned(partial(nudged, strategy, -1, 104))
    return found | snapshot_settings() | clocks() | (validating_by_clock() if can_validate_by_clock() else {})


@once
def outcomes():
    return on_hosts(2, 1, everything)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        *((name, words) for name, (_, words) in (DIFFERENCES | SNAPSHOT_DIFFERENCES).items()),
        ("no callback", "having SVRGCallback is False on rank 0 and True on rank 1"),
        ("reducer", "every_n_steps is 4 on rank 0 and 5 on rank 1"),
        ("version", "version is '9.0' on rank 0 and '9.1' on rank 1"),
        ("lr", "lr is 0.001 on rank 0 and 0.003 on rank 1"),
        ("schedule", "lr is 0.003 on rank 0 and 0.006 on rank 1"),
        ("plain loop", "sync_every is 4 on rank 0 and 5 on rank 1"),
    ],
)
def test_all_hosts_refuse_and_name_the_setting_with_both_values(name, words):
    for rank in outcomes():
        assert words in rank[name]


def test_under_local_steps_a_host_may_have_its_own_learning_rate_and_memory():
    assert torch.equal(*(rank["lr in rounds"] for rank in outcomes()))


def test_a_host_may_sample_more_batches_for_a_snapshot():
    assert torch.equal(*(rank["sample sizes"] for rank in outcomes()))


@pytest.mark.parametrize("exchange", ["every step", "rounds"])
@pytest.mark.parametrize("when", ["early", "late", "never"])
def test_weights_that_drift_apart_are_repaired_and_reported(exchange, when):
    (first, said), (second, _) = (rank[exchange, when] for rank in outcomes())
    assert len(first) == (1 if when == "late" else 2)
    assert all(map(torch.equal, first, second))
    assert sum("drifted apart" in each for each in said) == (when != "never")


@pytest.mark.parametrize("clock", ["max_time", "accumulating", "interval"])
def test_a_clock_makes_no_host_wait_in_mid_round(clock):
    assert not outcomes()[0][clock]


def test_the_clocks_still_act_and_on_all_hosts_together():
    first, second = outcomes()
    assert 0 < first["stopped at"] == second["stopped at"] < 5000
    assert first["saves"] > 0


@pytest.mark.skipif(not can_validate_by_clock(), reason="this Lightning takes no time for val_check_interval")
@pytest.mark.parametrize("case", ["rounds", "every step", "every third epoch"])
def test_by_the_clock_all_hosts_validate_one_model_at_the_same_steps(case):
    first, second = (rank["validations", case] for rank in outcomes())
    assert len(first) > 1 and list(first) == list(second)
    assert all(map(torch.equal, first.values(), second.values()))
    assert case != "every third epoch" or {(step - 1) // EPOCH % 3 for step in first} == {2}
    assert not outcomes()[0]["validation"]


@pytest.mark.parametrize("timeout", [120, timedelta(minutes=2)])
def test_from_preset_changes_arguments_and_takes_seconds(timeout):
    strategy = SVRGStrategy.from_preset("svrg_very_slow_link", timeout=timeout, sync_every=16)
    assert (strategy._timeout, strategy.sync_every, strategy.exchange) == (timedelta(minutes=2), 16, "twobit")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"name": "svrg_fast"}, "svrg_auto"),
        ({"name": "svrg_auto", "timeout": "2 min"}, "seconds"),
        ({"name": "svrg_auto", "overlap_steps": 2}, "chooses overlap_steps"),
        ({"name": "svrg_auto", "sync_every": "fast"}, "'auto'"),
    ],
)
def test_a_wrong_preset_names_the_cure(arguments, words):
    with pytest.raises(ValueError, match=words):
        SVRGStrategy.from_preset(**arguments)
