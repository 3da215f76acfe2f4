"""The whole stack on a device that is not the CPU: the same results, and a host that stays out of the way."""

import functools
import gc
import importlib.util
from contextlib import ExitStack
from unittest import mock

import pytest
import torch
from helpers.oracle import QUIET
from helpers.processes import on_ranks, once
from helpers.standin import build, meter
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from signsvrg import AdaptiveSignSVRG, EFSignSGD, EigenSign, SignSGD, SignSGDPlus, SignSVRG, SVRGCallback, SVRGStrategy
from signsvrg.bench.augmentation import Augmentation
from signsvrg.lightning import stopping
from signsvrg.lightning.checkpoints import files
from signsvrg.svrg.copies import can_share

pytestmark = [
    pytest.mark.skipif(
        not (build.COMPILER or torch.cuda.device_count() > 1), reason="the stand-in needs a C++ compiler"
    ),
    pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="this PyTorch has no Triton"),
]

OPTIMIZERS = {
    "signsvrg": functools.partial(SignSVRG, lr=0.01, period=2.5, seed=0),
    "adaptive": functools.partial(AdaptiveSignSVRG, lr=0.01, seed=0),
    "signum": functools.partial(SignSGD, lr=0.01, momentum=0.9, seed=0),
    "plus": functools.partial(SignSGDPlus, lr=0.01, bound=0.1, seed=0),
    "ef": functools.partial(EFSignSGD, lr=0.1, seed=0),
    "svrg": functools.partial(torch.optim.SGD, lr=0.05, foreach=True),
    "sgd": functools.partial(torch.optim.SGD, lr=0.05, momentum=0.9, foreach=True),
}
REDUCED = ("signsvrg", "adaptive", "svrg")
ALONE = [(name, None) for name in OPTIMIZERS]
TOGETHER = [
    *(("signsvrg", exchange) for exchange in ("allreduce", "mean", "vote", "onebit")),
    *(("sgd", exchange) for exchange in ("allreduce", "onebit", "fp16", "powersgd", "local")),
    ("adaptive", "mean"),
    ("ef", "mean"),
]
RUNS = [(1, run) for run in ALONE] + [(2, run) for run in TOGETHER]
SLICED = [(5, ("ef", "mean")), (5, ("signum", "vote")), (5, ("sgd", "onebit")), (4, ("sgd", "islands"))]
STEPS = 4  # an epoch


class Model(LightningModule):
    def __init__(self, optimizer, layers, counter=None, dropout=0.0):
        super().__init__()
        torch.manual_seed(0)
        blocks = [[nn.Linear(8, 8, bias=False), nn.BatchNorm1d(8), nn.Tanh()] for _ in range(layers)]
        self.network = nn.Sequential(
            *(part for block in blocks for part in block), nn.Dropout(dropout), nn.Linear(8, 1)
        )
        self.optimizer, self.forward_pass = optimizer, counter.forward if counter else ExitStack

    def training_step(self, batch, batch_idx):
        with self.forward_pass():
            return (self.network(batch[0]) - batch[1]).square().mean()

    def transfer_batch_to_device(self, batch, device, dataloader_idx):
        return [tensor.to(device, non_blocking=True) for tensor in batch]  # as Lightning does for CUDA

    def train_dataloader(self):
        generator = torch.Generator().manual_seed(self.global_rank)
        return DataLoader(TensorDataset(*torch.randn(8 * STEPS, 9, generator=generator).split(8, dim=1)), 8)

    def configure_optimizers(self):
        return OPTIMIZERS[self.optimizer](self.parameters())


class Laps(Callback):
    """For each step: its ops, its waits, and whether it took a snapshot."""

    def __init__(self, counter, reducer):
        self.counter, self.reducer, self.laps, self.stack = counter, reducer, [], ExitStack()

    def snapshots(self):
        return self.reducer.metrics()["snapshots"] if self.reducer else 0

    def on_train_epoch_start(self, trainer, module):
        self.lap, self.taken = self.stack.enter_context(self.counter.counting()), self.snapshots()

    def on_train_batch_end(self, trainer, *_):
        before, self.taken = self.taken, self.snapshots()
        self.laps.append((*self.lap(), self.taken > before))

    def on_train_epoch_end(self, trainer, module):
        self.stack.close()


def train(kind, ranks, run, layers=1, epochs=2, resume=None, dropout=0.0, counted=True):
    optimizer, exchange = run
    counter = meter.Meter(kind)
    reducer = SVRGCallback(on_mismatch="error") if optimizer in REDUCED else None
    laps = Laps(counter, reducer)
    if exchange is None:
        strategy = SingleDeviceStrategy(torch.device(kind, None if kind == "cpu" else 0))
    else:
        local = {"exchange": "onebit", "sync_every": 3, "correct_drift": True, "outer_momentum": 0.5}
        chosen = {"local": local, "islands": {"exchange": "twobit", "island_size": 2}}.get(
            exchange, {"exchange": exchange}
        )
        strategy = SVRGStrategy(**chosen, broadcast_buffers=False)  # DDP would copy each buffer by an op of its own
    options = {"max_epochs": epochs, "use_distributed_sampler": False, "accelerator": kind, "devices": ranks}
    callbacks = [each for each in (reducer, laps if counted else None) if each]
    trainer = Trainer(**QUIET | options, strategy=strategy, callbacks=callbacks)
    trainer.fit(Model(optimizer, layers, counter, dropout), ckpt_path=resume)
    return trainer, laps.laps


def weights(trainer):
    return torch.cat([parameter.detach().cpu().flatten() for parameter in trainer.lightning_module.parameters()])


def on_cpu(ranks, runs):
    return {run: weights(train("cpu", ranks, run, counted=False)[0]) for run in runs}


def on_device(ranks, runs):
    kind, found = meter.device_type(ranks), {}
    stopping._SECONDS_APART = 0  # the worst case: it asks for signals at every step
    for run in runs:
        trainer, laps = train(kind, ranks, run)
        found[run] = {"weights": weights(trainer), "laps": laps, "deep": train(kind, ranks, run, layers=4)[1]}
        if ranks <= 2:
            train(kind, ranks, run, epochs=1, counted=False)[0].save_checkpoint("half.ckpt")
            trainer, laps = train(kind, ranks, run, resume="half.ckpt")
            found[run] |= {"resumed": weights(trainer), "resumed_laps": laps}
    return found


@once
def outcomes(where, ranks):
    return on_ranks(ranks, where, ranks, [run for count, run in RUNS + SLICED if count == ranks])


def each(runs):
    return pytest.mark.parametrize("ranks, run", runs, ids=[f"{ranks}-{run[0]}-{run[1]}" for ranks, run in runs])


@each(RUNS + SLICED)
def test_trains_as_on_the_cpu(ranks, run):
    first, *others = (outcome[run]["weights"] for outcome in outcomes(on_device, ranks))
    assert all(torch.equal(first, other) for other in others)
    # A GPU's other rounding may turn a few signs.
    assert torch.isclose(first, outcomes(on_cpu, ranks)[0][run], atol=1e-4).float().mean() > 0.9


@each([entry for entry in RUNS if entry[1][1] != "local"])  # the end of a fit ends a round
def test_resumes(ranks, run):
    for outcome in outcomes(on_device, ranks):
        assert torch.equal(outcome[run]["resumed"], outcome[run]["weights"])


def settled(laps):
    """DDP and the kernels set themselves up in the first steps."""
    return laps[2:]


@each(RUNS + SLICED)
def test_the_host_waits_once_a_step_and_five_times_a_snapshot(ranks, run):
    """Beyond what Lightning waits with plain DDP. An epoch's first step also checks μ.

    A round's end looks for edits of the weights, and the first one also twice for masks, and for the ranks' sizes.
    """
    plain = max(waits for _, waits, _ in settled(outcomes(on_device, 2)[0]["sgd", "allreduce"]["laps"])) * (ranks > 1)
    outcome = outcomes(on_device, ranks)[0][run]
    for name in outcome.keys() & {"laps", "deep", "resumed_laps"}:
        for step, (_, waits, snapshot) in settled(list(enumerate(outcome[name]))):
            more = 4 * (step % STEPS == 0) + (run[1] == "local") * ((step % 3 == 2) + 3 * (step == 2))
            assert waits - plain <= 1 + 5 * snapshot + more, (name, step)
    assert any(snapshot for *_, snapshot in settled(outcome["laps"])) == (run[0] in ("signsvrg", "svrg"))


@each([entry for entry in RUNS + SLICED if entry[1][1] != "powersgd"])  # it loops over the tensors
def test_ops_do_not_grow_with_the_tensors(ranks, run):
    outcome = outcomes(on_device, ranks)[0][run]
    shallow, deep = (
        min((ops for ops, _, snapshot in settled(outcome[name]) if not snapshot), key=lambda ops: ops.total())
        for name in ("laps", "deep")
    )
    assert deep == shallow
    assert 0 < deep.total() < 150


def eigensign_steps(kind, layers, spoil_at=None):
    """Each step's ops and waits, and the weights in the end or the error."""
    torch.manual_seed(0)
    model = nn.Sequential(*(nn.Linear(8, 8) for _ in range(layers)), nn.Linear(8, 2)).double().to(kind)
    optimizer, laps = EigenSign(model, 0.01, noise=0.5, refresh_every=4, seed=0), []
    for step in range(9):
        for parameter in model.parameters():
            parameter.grad = torch.randn(parameter.shape, dtype=torch.float64).to(kind)
        if step == spoil_at:
            model[1].weight.grad[0, 0] = model[2].bias.grad[0] = torch.nan
        try:
            with ExitStack() as stack:
                lap = stack.enter_context(meter.Meter(kind).counting()) if kind != "cpu" else tuple
                optimizer.step()
                laps.append(lap())
        except FloatingPointError as error:
            held = [*model.parameters(), *(value for state in optimizer.state.values() for value in state.values())]
            return step, str(error), all(tensor.isfinite().all() for tensor in held)
    return laps, torch.cat([parameter.detach().cpu().flatten() for parameter in model.parameters()])


def eigensign_on_the_device():
    kind = meter.device_type()
    return [eigensign_steps(*run) for run in ((kind, 2), (kind, 6), ("cpu", 2), (kind, 2, 5))]


def test_eigensign_waits_only_where_it_renews_its_bases_and_reports_a_nan_there():
    (((shallow, found), (deep, _), (_, expected), spoilt),) = on_ranks(1, eigensign_on_the_device)
    assert [step for step, (_, waits) in enumerate(deep, 1) if not waits] == [6, 7, 9]
    assert deep[6] == shallow[6]
    assert torch.isclose(found, expected, atol=1e-6).float().mean() > 0.9
    assert spoilt == (7, mock.ANY, True)
    assert "At step 5 the gradient is NaN or infinite in: 1.weight" in spoilt[1]


def strictness_and_counts():
    kind = meter.device_type()
    values, refused = torch.arange(6.0, device=kind), []
    for misuse in (lambda: values + torch.ones(6), values.numpy):
        with pytest.raises((RuntimeError, TypeError)) as error:
            misuse()
        refused.append(error.type)
    pixels = torch.randint(256, (16, 3, 8, 8), dtype=torch.uint8)
    there, counts, augment = pixels.to(kind), {}, Augmentation(1, "black", "random")
    actions = {
        "sum": values.sum,
        "item": lambda: values.sum().item(),
        "upload": lambda: torch.tensor([1.0], device=kind),
        "host index": lambda: values[torch.tensor([1, 2])],
        "augment": lambda: augment(there, None),
    }
    with meter.Meter(kind).counting() as lap:
        for name, action in actions.items():
            action()
            counts[name] = lap()[1]
    crops = [(torch.manual_seed(1), augment(each, None).cpu())[1] for each in (pixels, there)]
    train(kind, 1, ("signsvrg", None), dropout=0.5)  # raises unless the extra pass draws the same masks
    if torch.get_device_module(kind).device_count() > 1:  # PyTorch would make the late copy on the current device
        assert [can_share(torch.ones(3, device=f"{kind}:{index}")) for index in range(2)] == [True, False]
    return len(refused), counts, torch.equal(*crops)


def test_the_device_is_strict_and_augmentation_does_not_wait():
    counts = {"sum": 0, "item": 1, "upload": 1, "host index": 1, "augment": 0}
    assert on_ranks(1, strictness_and_counts) == [(2, counts, True)]


class Wide(Model):
    BYTES = 4 * 2**20

    def __init__(self, optimizer):
        super().__init__(optimizer, layers=1)
        self.wide = nn.Parameter(torch.zeros(1024, 1024))

    def training_step(self, batch, batch_idx):
        return super().training_step(batch, batch_idx) + (self.wide - batch[1].mean()).square().mean()


def pattern(rank):
    return torch.rand(1024, 1024, generator=torch.Generator().manual_seed(rank))


def memory(ranks):
    kind, files.AT_ONCE, found = meter.device_type(ranks), 2**16, {}

    class Save(Callback):
        def on_train_epoch_end(self, trainer, module):
            trainer.optimizers[0].state[module.wide]["peak"].copy_(pattern(trainer.global_rank))
            meter.take_peak_bytes(kind)
            trainer.save_checkpoint("wide.ckpt")
            found["checkpoint"] = (meter.take_peak_bytes(kind) - meter.bytes_held(kind)) / Wide.BYTES

    reducer, options = SVRGCallback(), {"max_epochs": 1, "accelerator": kind, "use_distributed_sampler": False}
    trainer = Trainer(**QUIET | options, devices=ranks, strategy=SVRGStrategy("mean"), callbacks=[reducer, Save()])
    trainer.fit(Wide("adaptive"))
    gc.collect()
    trainer.optimizers[0].zero_grad()  # from the stand-in, `module.cpu()` copies parameters and does not move them
    held = meter.bytes_held(kind) - sum(
        p.nbytes for p in trainer.optimizers[0].param_groups[0]["params"] if not p.is_cpu
    )
    return found | {"after fit": held / Wide.BYTES, "snapshots": reducer.metrics()["snapshots"]}


def test_neither_a_checkpoint_nor_a_finished_fit_holds_the_model_on_the_device():
    first, _ = on_ranks(2, memory, 2)
    assert first["checkpoint"] < 0.2
    assert first["after fit"] < 0.2
    assert first["snapshots"] == 1
    ranks = torch.load("wide.ckpt", "cpu", weights_only=True)["optimizer_states"][0]["signsvrg"]["ranks"]
    assert torch.equal(torch.stack([rank[0]["peak"] for rank in ranks]), torch.stack([pattern(0), pattern(1)]))
