"""A user's own script resumes at the right batch, also after hosts have left or joined.

The oracle is the unbroken run: the samples that each rank saw, and its weights.
"""

from pathlib import Path

import pytest
import torch
from helpers.fits import At, flat, join, trainer_for
from helpers.processes import Job, once, warned
from lightning.pytorch import Callback, LightningModule, seed_everything
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader, Dataset, IterableDataset, Sampler
from torchdata.stateful_dataloader import StatefulDataLoader

from signsvrg import SVRGStrategy

SAMPLES, BATCH = 48, 4  # six batches an epoch on two ranks, and four on three


class Noisy(Dataset):
    """A sample's number, and an augmentation from the generator of whichever process loads it."""

    def __len__(self):
        return SAMPLES

    def __getitem__(self, index):
        return torch.cat([torch.tensor([index / SAMPLES]), torch.rand(7)])


class Stream(IterableDataset):
    """It has no length, and each rank reads at a pace of its own."""

    position = 0

    def __iter__(self):
        while self.position < 24:
            self.position += 1
            yield torch.full((8,), self.position * (1 + join()) / 50)
        self.position = 0

    def state_dict(self):
        return {"position": self.position}

    def load_state_dict(self, state):
        self.position = state["position"]


class Backwards(Sampler):
    def __len__(self):
        return 24

    def __iter__(self):
        return reversed(range(24))


def own_half():
    return torch.utils.data.Subset(Noisy(), range(join(), SAMPLES, 2))


# A loader, and whether Lightning shards it.
LOADERS = {
    "sharded": (lambda: DataLoader(Noisy(), BATCH, shuffle=True), True),
    "workers": (lambda: DataLoader(Noisy(), BATCH, shuffle=True, num_workers=1, multiprocessing_context="fork"), True),
    "random sampler": (lambda: DataLoader(own_half(), BATCH, shuffle=True), False),
    "own generator": (lambda: DataLoader(own_half(), BATCH, True, generator=torch.Generator().manual_seed(3)), False),
    "torchdata": (lambda: StatefulDataLoader(Noisy(), BATCH, shuffle=True), True),
    "torchdata, own shards": (lambda: StatefulDataLoader(own_half(), BATCH, shuffle=True), False),
    "stream": (lambda: StatefulDataLoader(Stream(), BATCH), False),
}
# ModelCheckpoint's arguments, the Trainer's, and the step before which the first run dies.
SAVES = {
    "first epoch": ({"every_n_train_steps": 4}, {}, 5),
    "mid-epoch": ({"every_n_train_steps": 9}, {}, 10),
    "epoch's end": ({}, {}, 14),
    "last batch": ({"every_n_train_steps": 12}, {}, 14),
    "after validation": ({}, {"val_check_interval": 3}, 10),
    "after the last validation": ({}, {"val_check_interval": 3}, 14),
}


class Script(LightningModule):
    """It has dropout, validation and two schedulers, one of which asks for the length of the run."""

    def __init__(self, dies_at=None):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(8, 16), nn.Dropout(0.2), nn.Linear(16, 8))
        self.dies_at, self.seen, self.validated, self.epochs_ended = dies_at, {}, [], []

    def training_step(self, batch):
        if self.global_step == self.dies_at:
            raise InterruptedError
        self.seen[self.global_step] = (self.current_epoch, batch.tolist())
        return (self.net(batch) - batch).square().mean()

    def validation_step(self, batch):
        self.log("val", (self.net(batch) - batch).square().mean(), sync_dist=True)

    def on_validation_end(self):
        self.validated.append(self.global_step)

    def on_train_epoch_end(self):
        self.epochs_ended.append(self.global_step)

    def configure_optimizers(self):
        optimizer, schedulers = torch.optim.AdamW(self.parameters(), 0.01), torch.optim.lr_scheduler
        assert self.trainer.estimated_stepping_batches
        plateau = schedulers.ReduceLROnPlateau(optimizer, patience=99)
        return [optimizer], [
            {"scheduler": schedulers.ExponentialLR(optimizer, 0.99), "interval": "step"},
            {"scheduler": plateau, "monitor": "val"},
        ]


ROUNDS = {"name": "svrg_very_slow_link", "sync_every": 5}


def run(folder, loader, saving, dies_at=None, steps=20, preset=ROUNDS, at=(), then=None, strict=True, **options):
    seed_everything(0, verbose=False)
    make, sharded = loader
    script, strategy = Script(dies_at), SVRGStrategy.from_preset(**preset)
    callbacks = [
        ModelCheckpoint(folder, save_last=True, **saving),
        EarlyStopping("val", patience=99, strict=strict),
        At(at),
    ]
    options |= {"enable_checkpointing": True, "use_distributed_sampler": sharded, "num_sanity_val_steps": 0}
    trainer = trainer_for(strategy, steps, callbacks=callbacks, **options)

    def fit():
        try:
            trainer.fit(script, make(), DataLoader(torch.ones(3, 8), 3), ckpt_path="last")
        except InterruptedError:
            assert dies_at

    _, said = warned(fit)
    own = {name: getattr(script, name) for name in ("seen", "validated", "epochs_ended")}
    plateau_steps = trainer.lr_scheduler_configs[1].scheduler.last_epoch
    if then:
        then(trainer)
    return own | {"weights": flat(script), "plateau steps": plateau_steps, "warnings": said}


CASES = [(loader, save) for loader in LOADERS for save in list(SAVES)[: 6 if loader == "sharded" else 3]]


def whole_and_resumed():
    found = {}
    for number, (loader, save) in enumerate(CASES):
        saving, options, dies_at = SAVES[save]
        whole = run(f"whole{number}", LOADERS[loader], saving, **options)
        run(f"broken{number}", LOADERS[loader], saving, dies_at, **options)
        found[loader, save] = whole, run(f"broken{number}", LOADERS[loader], saving, **options)
    unknown = lambda: DataLoader(Noisy(), BATCH, sampler=Backwards()), False
    found["unknown"] = [run("unknown", unknown, {"every_n_train_steps": 9}, dies_at) for dies_at in (10, None)]
    return found


@once
def outcomes():
    return Job(2, whole_and_resumed, per_host=1, disks=["a", "b"]).results()


@pytest.mark.parametrize(("loader", "save"), CASES)
def test_a_resume_sees_the_unbroken_runs_batches_and_ends_on_its_weights(loader, save):
    for rank in outcomes():
        whole, resumed = rank[loader, save]
        assert 0 < len(resumed["seen"]) < 20
        assert resumed["seen"] == {step: whole["seen"][step] for step in range(min(resumed["seen"]), 20)}
        assert torch.equal(resumed["weights"], whole["weights"])
        assert not [each for each in resumed["warnings"] if "repeated" in each or "not resumable" in each]


@pytest.mark.parametrize("save", SAVES)
def test_a_plateau_scheduler_misses_no_epoch(save):
    whole, resumed = outcomes()[0]["sharded", save]
    assert resumed["plateau steps"] == whole["plateau steps"] == 3


def test_a_sampler_of_the_users_goes_on_at_the_right_batch():
    broken, resumed = outcomes()[0]["unknown"]
    assert resumed["seen"][9] == broken["seen"][9]


def save_after_fit(trainer):
    trainer.save_checkpoint(trainer.checkpoint_callback.last_model_path)


def save_after_validation(trainer):
    trainer.validate(trainer.lightning_module, DataLoader(torch.ones(3, 8), 3), verbose=False)
    save_after_fit(trainer)


def stop(trainer):
    """As `max_time` does."""
    trainer.should_stop = True


# The arguments of a first run that ends without an error, and those that it shares with the later ones.
ENDINGS = {
    "max_steps in mid-epoch": ({"steps": 9}, {}),
    "max_steps in the first epoch": ({"steps": 3, "strict": False}, {}),
    "a save after the fit": ({"steps": 9, "then": save_after_fit}, {}),
    "a save after whole epochs": ({"steps": 12, "then": save_after_fit}, {}),
    "a save after validate": ({"steps": 9, "then": save_after_validation}, {}),
    "a stop in the last epoch": ({"at": {15: stop}}, {"steps": -1, "max_epochs": 3}),
}
ENDED = [(loader, ending) for loader in ("sharded", "torchdata", "torchdata, own shards") for ending in ENDINGS]


def whole_and_extended():
    found = {}
    for number, (loader, ending) in enumerate(ENDED):
        first, shared = ENDINGS[ending]
        shared = shared | {"saving": {}, "loader": LOADERS[loader], "preset": {"name": "svrg_slow_link"}}
        parts = [run(f"parts{number}", **shared | changes) for changes in (first, {})]
        found[loader, ending] = run(f"whole{number}", **shared), *parts
    return found


@once
def extended():
    return Job(2, whole_and_extended, per_host=1, disks=["a", "b"]).results()


@pytest.mark.parametrize(("loader", "ending"), ENDED)
def test_a_run_that_has_ended_goes_on_with_the_unbroken_runs_batches(loader, ending):
    for rank in extended():
        whole, first, rest = rank[loader, ending]
        assert first["seen"] and rest["seen"]
        assert rest["plateau steps"] == whole["plateau steps"]
        if "stop" in ending:  # Lightning validates at a stop, which draws a random number
            whole, first, rest = (each | {"seen": without_noise(each["seen"])} for each in (whole, first, rest))
        else:
            assert torch.equal(rest["weights"], whole["weights"])
        assert [*first["seen"].items(), *rest["seen"].items()] == list(whole["seen"].items())


def without_noise(seen):
    return {step: (epoch, [sample[0] for sample in batch]) for step, (epoch, batch) in seen.items()}


class Sums(LightningModule):
    """Each step subtracts the mean of the samples in its gradient from a weight of its own."""

    def __init__(self):
        super().__init__()
        self.weights = nn.Parameter(torch.zeros(4, dtype=torch.float64))

    def training_step(self, batch):
        return self.weights[self.global_step] * batch[:, 0].mean()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 1)


class SavesAfterBatch(Callback):
    def __init__(self, *place):
        self.place = place

    def on_train_batch_end(self, trainer, module, outputs, batch, batch_idx):
        if (trainer.current_epoch, batch_idx) == self.place:
            trainer.save_checkpoint("within.ckpt")


def saved_within_a_step():
    def fit(loader, **options):
        seed_everything(0, verbose=False)
        make, sharded = LOADERS[loader]
        options |= {"accumulate_grad_batches": 3, "use_distributed_sampler": sharded}
        trainer, resume = trainer_for({"local_checkpoints": True}, 4, **options), "callbacks" not in options
        _, said = warned(lambda: trainer.fit(Sums(), make(), ckpt_path="within.ckpt" if resume else None))
        return flat(trainer), [each for each in said if "accumulated" in each]

    cases = [("sharded", (0, 0)), ("random sampler", (1, 1)), ("sharded", (1, 3)), ("torchdata, own shards", (1, 4))]
    return [(fit(loader, callbacks=[SavesAfterBatch(*place)]), fit(loader)) for loader, place in cases]


def test_a_step_that_a_save_has_split_gets_all_its_batches():
    found = Job(2, saved_within_a_step, per_host=1, disks=["a", "b"]).results()[0]
    for (whole, _), (resumed, warnings) in found:
        assert whole.all() and torch.equal(resumed, whole)
        assert not warnings


def stage(deaths, length):
    options = {"steps": -1, "max_epochs": 8} if length == "epochs" else {"steps": 36}
    return {
        (loader, save): run(f"{loader}-{save}-{length}", LOADERS[loader], SAVES[save][0], deaths, **options)
        for loader in ("sharded", "torchdata")
        for save in ("mid-epoch", "epoch's end")
    }


def both_lengths(dies_at):
    return {length: stage(dies_at, length) for length in ("epochs", "steps")}


def test_validation_and_callbacks_go_on_as_hosts_leave_and_join():
    """Three hosts, then two, then three of which one has an empty disk."""
    plan = [("abc", 10), ("ab", 20), ("abd", None)]
    stages = [Job(len(disks), both_lengths, dies_at, per_host=1, disks=disks).results() for disks, dies_at in plan]
    for length in ("epochs", "steps"):
        for case in stages[0][0][length]:
            runs = [[rank[length][case] for rank in ranks] for ranks in stages]
            last = runs[-1][0]
            assert max(last["seen"]) == 35 if length == "steps" else last["seen"][max(last["seen"])][0] == 7
            assert all(torch.equal(rank["weights"], last["weights"]) for rank in runs[-1])
            for first_rank, *_ in runs:
                trained_to_end = [step for step in first_rank["epochs_ended"] if step - 1 in first_rank["seen"]]
                assert trained_to_end and set(trained_to_end) - {36} <= set(first_rank["validated"])
            # A later start overwrites the steps that an earlier one took after its last save.
            by_step = {step: [rank["seen"][step] for rank in ranks] for ranks in runs for step in ranks[0]["seen"]}
            for epoch in range(6) if case[0] == "sharded" else ():  # torchdata's shuffle is a rank's own state
                batches = [batch for ranks in by_step.values() for of, batch in ranks if of == epoch]
                assert {round(SAMPLES * sample[0]) for batch in batches for sample in batch} == set(range(SAMPLES))


class NamedByRank(Callback):
    def on_train_batch_end(self, trainer, module, *_):
        module.log("own", float(trainer.global_rank))


def with_names_of_their_own():
    def fit(name, steps, resume=None):
        seed_everything(0, verbose=False)
        saver = ModelCheckpoint(f"{name}-{join()}", "{step}-{own}", every_n_train_steps=4)
        options = {"callbacks": [NamedByRank(), saver], "enable_checkpointing": True, "use_distributed_sampler": True}
        trainer = trainer_for({"exchange": "twobit", "sync_every": 5, "local_checkpoints": True}, steps, **options)
        trainer.fit(script := Script(), LOADERS["sharded"][0](), [torch.ones(3, 8)], ckpt_path=resume)
        torch.distributed.barrier()
        return flat(script), Path(saver.dirpath)

    whole, (_, folder) = fit("whole", 14)[0], fit("part", 9)
    left = sorted(each.name for each in folder.iterdir())
    return torch.equal(fit("rest", 14, next(folder.glob("*.ckpt")))[0], whole), folder.name, left


def test_names_and_folders_that_differ_between_ranks():
    found = Job(4, with_names_of_their_own, per_host=2, disks=["a", "b"]).results()
    for rank, (is_exact, folder, left) in enumerate(found):
        first = rank - rank % 2
        assert is_exact
        assert (folder, left) == (f"part-{first}", [f"step=8-own={first}.0.ckpt", f"step=8-own={first}.0.ckpt.parts"])
