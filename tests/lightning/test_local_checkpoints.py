"""Two hosts of two ranks, each with a disk of its own."""

import functools
import os
import resource
import shutil
import signal
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from helpers.fits import At, Net, fit, flat, gap, join, network, trainer_for
from helpers.processes import Job, warned
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader

from signsvrg import SignSGD
from signsvrg.lightning.checkpoints.files import stamp_of

HOSTS = {"island_size": "node", "local_checkpoints": True}
LOCAL = HOSTS | {
    "exchange": "twobit",
    "sync_every": 4,
    "overlap_steps": 2,
    "outer_momentum": 0.5,
    "correct_drift": True,
}
STRATEGIES = {
    "local": LOCAL,
    "onebit": {"exchange": "onebit", "local_checkpoints": True},
    "mean": HOSTS | {"exchange": "mean"},
}
STEPS, LAST = 14, Path("saved/last.ckpt")


class Noisy(Net):
    """Each rank draws dropout masks of its own."""

    def __init__(self, signs=False):
        super().__init__(functools.partial(network, middle=[nn.BatchNorm1d(300), nn.Dropout(0.2)]))
        self.save_hyperparameters()
        if signs:
            self.make_optimizer = functools.partial(SignSGD, lr=0.003, momentum=0.9, seed=0)

    def setup(self, stage):
        torch.manual_seed(self.global_rank)

    def test_step(self, batch, batch_idx):
        pass


def run(name="local", steps=STEPS, resume=None, saves=(), **options):
    callbacks = [At({step: lambda trainer: trainer.save_checkpoint(LAST) for step in saves})]
    return flat(fit(STRATEGIES[name], steps, Noisy(name == "mean"), resume, callbacks=callbacks, **options))


def on_second_host(action):
    dist.barrier()
    if join() == 2:
        action()
    dist.barrier()


def afresh(name="local"):
    """Leaves the saves of steps 6 and 9, of which the second has a message in flight."""
    dist.barrier()
    shutil.rmtree("saved", ignore_errors=True)
    dist.barrier()
    return run(name, saves=(3, 6, 9))


def newest(name):
    return max(LAST.parent.glob("*.parts/*")) / name


def resumed_with_step(resume=LAST):
    seen = []

    class Note(At):
        def on_train_start(self, trainer, _):
            seen.append(trainer.global_step)

    weights, said = warned(lambda: flat(fit(LOCAL, STEPS, Noisy(), resume, callbacks=[Note({})])))
    return seen[0], weights, any("starts anew" in each for each in said)


def refusal(error, action):
    with pytest.raises(error) as caught:
        action()
    return str(caught.value)


def damage():
    found, calm = {}, afresh()
    found["files"] = sorted(str(path.relative_to(LAST.parent)) for path in LAST.parent.rglob("*") if path.is_file())
    found["alone"] = flat(Noisy.load_from_checkpoint(shutil.copy(LAST, f"copy{join()}.ckpt")))
    on_second_host(lambda: os.truncate(LAST, 5000))
    found["cut model"] = resumed_with_step()
    on_second_host(lambda: os.truncate(newest("rank-3"), 5000))
    found["cut part"] = resumed_with_step()
    on_second_host(lambda: shutil.copy(min(LAST.parent.glob("*.parts/*")) / "rank-3", newest("rank-3")))
    found["other step"] = refusal(ValueError, resumed_with_step)
    on_second_host(lambda: shutil.move("saved", "old"))
    found["empty disk"] = resumed_with_step(LAST if join() < 2 else None)

    afresh()
    on_second_host(lambda: shutil.copytree("old", "other", ignore=shutil.ignore_patterns("*.parts")))
    found["other run"] = refusal(ValueError, lambda: resumed_with_step(LAST if join() < 2 else "other/last.ckpt"))
    on_second_host(LAST.unlink)  # as if it was killed after all had confirmed their files
    found["unpublished"] = resumed_with_step()

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, limits[1]) if join() >= 2 else limits)
    found["full disk"] = refusal(OSError, lambda: run(resume=LAST, saves=[11]))
    resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    return found | {"calm": calm, "after a full disk": resumed_with_step()}


class Scored(Noisy):
    def on_train_batch_end(self, *_):
        self.log("score", float(abs(self.global_step - 5)))


def with_model_checkpoint():
    def trainer(steps):
        saver = ModelCheckpoint("top", "{step}", "score", save_top_k=2, every_n_train_steps=2)
        last = ModelCheckpoint("top", save_top_k=0, save_last="link", every_n_train_steps=3)
        return trainer_for(LOCAL, steps, callbacks=[saver, last], enable_checkpointing=True)

    trainer(9).fit(Scored())
    (second := trainer(STEPS)).fit(model := Scored(), ckpt_path="last")
    weights = flat(model)
    second.test(model, DataLoader(range(1)), ckpt_path="best", verbose=False)
    best = flat(Scored.load_from_checkpoint(second.checkpoint_callback.best_model_path))
    return weights, sorted(path.name for path in Path("top").iterdir()), torch.equal(flat(model), best)


def single_file():
    strategy = LOCAL | {"local_checkpoints": False}
    plain = functools.partial(fit, strategy, STEPS)
    plain(Net(), callbacks=[At({9: lambda trainer: trainer.save_checkpoint("one.ckpt")})])
    found = (
        Path("one.ckpt").exists(),
        flat(plain(Net(), "one.ckpt")),
        flat(plain(Net())),
        [*map(str, Path().glob(".one*"))],
    )
    on_second_host(lambda: torch.save({"global_step": 1}, "one.ckpt"))
    return *found, refusal(ValueError, lambda: plain(Net(), "one.ckpt"))


def first_launch():
    join()
    found = damage() | {"top": with_model_checkpoint(), "single": single_file()}
    for name in STRATEGIES:
        found[name] = afresh(name), run(name, resume=LAST)
        on_second_host(bool)
        if join() % 2 == 0:
            shutil.move("saved", name)
    return found


def other_order():
    return {name: run(name, resume=f"{name}/last.ckpt") for name in STRATEGIES}, dist.get_rank()


def fewer_hosts():
    return resumed_with_step("local/last.ckpt")


@pytest.fixture(scope="module")
def disks(tmp_path_factory):
    return [tmp_path_factory.mktemp("disk") for _ in range(2)]


@pytest.fixture(scope="module")
def outcomes(disks):
    return Job(4, first_launch, per_host=2, disks=disks).results()


def test_each_disk_has_its_own_ranks_files_of_two_saves(outcomes):
    for first, own in ((0, outcomes[0]), (2, outcomes[2])):
        names = [Path(name).name for name in own["files"]]
        assert names == ["last.ckpt", *[f"model-{first}", f"rank-{first}", f"rank-{first + 1}"] * 2]
        assert torch.equal(own["alone"], outcomes[0]["alone"])


@pytest.mark.parametrize("name", STRATEGIES)
def test_resumes_bit_for_bit(outcomes, name):
    assert all(torch.equal(*own[name]) for own in outcomes)


def test_resumes_bit_for_bit_when_the_hosts_come_back_in_another_order(outcomes, disks):
    endings, ranks = zip(*Job(4, other_order, per_host=2, disks=disks[::-1]).results(), strict=True)
    assert ranks == (2, 3, 0, 1)
    torch.testing.assert_close(endings, ({name: outcomes[0][name][0] for name in STRATEGIES},) * 4, rtol=0, atol=0)


def test_one_host_goes_on_alone(outcomes, disks):
    (step, weights, was_warned), (_, other, _) = Job(2, fewer_hosts, per_host=2, disks=disks[1:]).results()
    assert (step, was_warned) == (9, True)
    assert torch.equal(weights, other)
    assert gap(weights, outcomes[0]["calm"], flat(Noisy())) < 0.5


@pytest.mark.parametrize(
    ("fault", "step"), [("cut model", 9), ("cut part", 6), ("unpublished", 9), ("after a full disk", 9)]
)
def test_damage_on_one_host_costs_no_older_checkpoint(outcomes, fault, step):
    for own in outcomes:
        assert own[fault][0] == step
        assert torch.equal(own[fault][1], own["calm"])


def test_an_empty_disk_gets_the_model_from_a_peer(outcomes):
    steps, weights, was_warned = zip(*(own["empty disk"] for own in outcomes), strict=True)
    assert (steps, was_warned) == ((9,) * 4, (True, False, False, False))
    assert all(torch.equal(each, weights[0]) for each in weights)
    assert 0 < gap(weights[0], outcomes[0]["calm"], flat(Noisy())) < 0.5


def test_all_ranks_refuse_a_wrong_file_by_name(outcomes):
    for own in outcomes:
        assert "rank-3 does not belong there: it is the file rank-3 of step 6" in own["other step"]
        assert "other/last.ckpt is step 9 of the run" in own["other run"]
        assert "Rank 2" in own["full disk"]
        assert "one.ckpt is step 1, but on rank 0" in own["single"][4]


def test_model_checkpoint_keeps_removes_and_finds_on_each_host(outcomes):
    kept = [name + ending for name in ("last.ckpt", "step=4.ckpt", "step=6.ckpt") for ending in ("", ".parts")]
    for own in outcomes:
        weights, names, best_was_loaded = own["top"]
        assert torch.equal(weights, own["calm"])
        assert names == kept
        assert best_was_loaded


def test_the_single_file_resumes_on_a_host_that_lacks_it(outcomes):
    for rank, own in enumerate(outcomes):
        here, resumed, calm, leftovers, _ = own["single"]
        assert (here, leftovers) == (rank < 2, [])
        assert torch.equal(resumed, calm)


def on_a_shared_disk():
    join()
    calm = afresh()
    return torch.equal(calm, run(resume=LAST)), sorted(path.name for path in newest("").iterdir()), stamp_of(LAST).step


def test_a_shared_disk_holds_the_model_once():
    assert Job(2, on_a_shared_disk, per_host=1).results() == [(True, ["model-0", "rank-0", "rank-1"], 9)] * 2
