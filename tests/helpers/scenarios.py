"""Trainer features and kinds of data. Each is checked on one process, and again on two."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
import torchmetrics
from lightning.pytorch import LightningDataModule, callbacks
from lightning.pytorch.plugins import MixedPrecision
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    IterableDataset,
    Subset,
    SubsetRandomSampler,
    WeightedRandomSampler,
    default_collate,
    get_worker_info,
)

from helpers.oracle import (
    DATA,
    INDEX,
    PERIOD,
    SAMPLES,
    Regression,
    X,
    Y,
    assert_v,
    fit,
    loader,
    network,
)
from signsvrg import SVRGCallback


@dataclasses.dataclass
class Scenario:
    module: Callable = Regression
    data: Callable = loader
    trainer: Callable = dict
    expect: dict = dataclasses.field(default_factory=dict)
    net: Callable = network
    on_two: dict | None = dataclasses.field(default_factory=dict)  # what differs in `expect`; None: not applicable

    def run(self, **options):
        return fit(self.module(self.net()), self.data(), **self.trainer(), **options)

    def check(self, *ranks):
        assert_v(self.net(), *ranks, **self.expect | (self.on_two if len(ranks) > 1 else {}))


def scaled(scale):
    return {"plugins": [MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=scale))]}


class Checkpointed(nn.Linear):
    def __init__(self, reentrant):
        super().__init__(6, 6)
        self.reentrant = reentrant

    def forward(self, x):
        return checkpoint(super().forward, x, use_reentrant=self.reentrant)


class Embedded(nn.Module):
    """An embedding whose weight is also a projection's, and rows that most batches do not touch."""

    def __init__(self):
        super().__init__()
        self.table, self.projection = nn.Embedding(6, 6), nn.Linear(6, 6)
        self.projection.weight = self.table.weight

    def forward(self, x):
        return self.projection(x) + self.table(x.argmax(dim=1))


def frozen_first_layer():
    net = network()
    net[0].requires_grad_(False)
    return net


class Drifting(Regression):
    """The first layer is outside the optimizer and changes, as a teacher network does."""

    def on_train_batch_end(self, *_):
        self.net[0].weight.data.mul_(0.9)

    def configure_optimizers(self):
        return self.make_optimizer(self.net[-1].parameters())


class Noisy(Regression):
    """Returns a dict, logs, updates a metric, spoils its batch, and takes no batch_idx."""

    def __init__(self, net):
        super().__init__(net)
        self.metric = torchmetrics.MeanMetric()

    def training_step(self, batch):
        x, y, index = batch
        x.mul_(2)
        loss = self.loss(x / 2, y, index)
        self.metric(loss.detach())
        self.log("loss", loss)
        return {"loss": loss, "other": 1}


@dataclasses.dataclass
class Record:
    inputs: dict
    rest: Any


def collate_nested(samples):
    x, y, index = default_collate(samples)
    return Record({"x": [x.T - 1], "constant": torch.zeros(99)}, (y, {"index": index}))


class Transferring(Regression):
    def on_before_batch_transfer(self, batch, dataloader_idx):
        batch.inputs["x"][0].add_(3)
        return batch

    def transfer_batch_to_device(self, batch, device, dataloader_idx):
        return batch.inputs["x"][0].T.to(device), batch.rest[0], batch.rest[1]["index"]

    def on_after_batch_transfer(self, batch, dataloader_idx):
        return batch[0] - 2, *batch[1:]


class Data(LightningDataModule):
    def train_dataloader(self):
        return loader()


class Ragged(BatchSampler):
    """Batches of 2, 3, 4, ... samples."""

    def __iter__(self):
        indices, size = list(self.sampler), 2
        while indices:
            yield indices[:size]
            indices, size = indices[size:], size + 1

    def __len__(self):
        return sum(1 for _ in self)


class Stream(IterableDataset):
    def __iter__(self):
        rank, ranks = (torch.distributed.get_rank(), 2) if torch.distributed.is_initialized() else (0, 1)
        worker = get_worker_info()
        own = range(rank, SAMPLES, ranks)
        return (DATA[i] for i in (own[worker.id :: worker.num_workers] if worker else own))


class Reloading(Regression):
    def train_dataloader(self):
        return DataLoader(Subset(DATA, range(8 * self.current_epoch, 8 * self.current_epoch + 12)), 3)


class Scheduled(Regression):
    def configure_optimizers(self):
        optimizer = super().configure_optimizers()
        warm_up = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min(step / 3, 1))
        return [optimizer], [{"scheduler": warm_up, "interval": "step"}, torch.optim.lr_scheduler.StepLR(optimizer, 1)]


CLASS_WEIGHTS = torch.tensor([0.0, 1.0, 5.0])[INDEX % 3]
FORKED = {"num_workers": 2, "multiprocessing_context": "fork"}
SCENARIOS = {
    "plain": Scenario(),
    "64-true": Scenario(trainer=lambda: {"precision": "64-true"}, expect={"tolerance": 1e-12}),
    "bf16-mixed": Scenario(trainer=lambda: {"precision": "bf16-mixed"}, expect={"tolerance": 0.025}),
    "16-mixed": Scenario(trainer=lambda: scaled(128.0), expect={"tolerance": 4e-3}),
    "accumulation": Scenario(trainer=lambda: {"accumulate_grad_batches": 2}, expect={"window": 2}),
    "coefficient": Scenario(trainer=lambda: {"callback": SVRGCallback(PERIOD, 0.3)}, expect={"alpha": 0.3}),
    "coefficient schedule": Scenario(
        trainer=lambda: {"callback": SVRGCallback(PERIOD, lambda t: t / 9)}, expect={"alpha": lambda t: t / 9}
    ),
    "each epoch": Scenario(
        trainer=lambda: {"callback": SVRGCallback(coefficient=1)},
        expect={"snapshot_at": lambda t: t - t % 5},
        on_two={"snapshot_at": lambda t: t - t % 3},
    ),
    "own dataloader": Scenario(
        trainer=lambda: {"callback": SVRGCallback(PERIOD, 1, dataloader=loader(sampler=range(11), batch_size=4))},
        expect={"over": INDEX[:11]},
    ),
    "schedulers": Scenario(Scheduled),
    "adamw": Scenario(lambda net: Regression(net, lambda parameters: torch.optim.AdamW(parameters, 0.05))),
    **(
        {"weight averaging": Scenario(trainer=lambda: {"callbacks": [callbacks.WeightAveraging()]})}
        if hasattr(callbacks, "WeightAveraging")  # new in Lightning 2.6
        else {}
    ),
    "checkpointing": Scenario(net=lambda: network(Checkpointed(False))),
    "reentrant checkpointing": Scenario(net=lambda: network(Checkpointed(True))),
    "compiled": Scenario(lambda net: torch.compile(Noisy(net), backend="aot_eager")),
    "tied embedding": Scenario(net=lambda: network(Embedded())),
    "frozen": Scenario(net=frozen_first_layer),
    "outside the optimizer": Scenario(Drifting, net=frozen_first_layer),
    "side effects": Scenario(Noisy),
    "nested batch and hooks": Scenario(Transferring, lambda: loader(collate_fn=collate_nested)),
    "datamodule": Scenario(data=Data),
    "workers": Scenario(data=lambda: loader(**FORKED)),
    "persistent workers": Scenario(data=lambda: loader(**FORKED, persistent_workers=True)),
    "drop_last": Scenario(data=lambda: loader(drop_last=True)),
    "lone last sample": Scenario(data=lambda: loader(drop_last=True, batch_size=2)),
    "subset sampler": Scenario(
        data=lambda: loader(sampler=SubsetRandomSampler(range(3, 20))), expect={"over": INDEX[3:20]}
    ),
    "weighted sampler": Scenario(
        data=lambda: loader(sampler=WeightedRandomSampler(CLASS_WEIGHTS, 30)), expect={"weights": CLASS_WEIGHTS}
    ),
    # An even number, since training's padding is followed where the sampler is not PyTorch's own.
    "batch sampler": Scenario(
        data=lambda: DataLoader(Subset(DATA, range(22)), batch_sampler=Ragged(range(22), 1, False)),
        expect={"over": INDEX[:22]},
    ),
    "stream": Scenario(data=lambda: DataLoader(Stream(), 5)),
    "stream, drop_last": Scenario(data=lambda: DataLoader(Stream(), 5, drop_last=True), expect={"over": INDEX[:20]}),
    "stream, workers": Scenario(data=lambda: DataLoader(Stream(), 4, **FORKED)),
    "ready batches": Scenario(
        data=lambda: DataLoader([(X[i], Y[i], i) for i in INDEX.split(7)], batch_size=None),
    ),
    "limit, in order": Scenario(
        data=lambda: loader(shuffle=False),
        trainer=lambda: {"limit_train_batches": 2},
        expect={"over": INDEX[:10]},
        on_two={"over": INDEX},  # Lightning's DistributedSampler shuffles
    ),
    "limit, shuffled": Scenario(trainer=lambda: {"limit_train_batches": 2}),
    "reloaded": Scenario(
        Reloading,
        lambda: None,
        lambda: {"reload_dataloaders_every_n_epochs": 1, "callback": SVRGCallback(100, 1)},
        expect={"over": lambda t: INDEX[t // 4 * 8 :][:12], "snapshot_at": lambda t: t - t % 4},
        on_two={"over": lambda t: INDEX[t // 2 * 8 :][:12], "snapshot_at": lambda t: t - t % 2},
    ),
}


class Unfreezing(Regression):
    def on_train_batch_start(self, batch, batch_idx):
        if self.global_step == 2:
            self.net[0].requires_grad_(True)
            self.trainer.optimizers[0].add_param_group({"params": self.net[0].parameters()})

    def configure_optimizers(self):
        return self.make_optimizer(self.net[-1].parameters())


def assert_unfrozen_v(*ranks):
    assert "0.weight" not in ranks[0][1]["v"]
    assert_v(network(), *(steps[2:] for steps in ranks))
