"""Holds training on the device to autograd, to the CPU, to an uninterrupted run, and to its count of syncs."""

import copy
import logging
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.plugins import MixedPrecision
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils.data import DataLoader

from signsvrg.check.trials import Skipped, Trial
from signsvrg.lightning import SVRGCallback
from signsvrg.optim.eigenbasis import decompose, decompose_roughly
from signsvrg.optim.eigensign import EigenSign
from signsvrg.optim.sign_svrg import SignSVRG
from signsvrg.optim.solver import SignSVRGSolver
from signsvrg.svrg.isolation import in_extra_pass, remember
from signsvrg.svrg.minimize import minimize
from signsvrg.svrg.reducer import VarianceReducer

_BATCHES, _WIDTH = 8, 16
_HALVES = {"bfloat16": torch.bfloat16, "float16": torch.float16}
_LOSS_SCALE = 256.0
_OPTIMIZERS: dict[str, Callable[[nn.Module], Optimizer]] = {
    "SignSVRG": lambda model: SignSVRG(model.parameters(), 1e-3, seed=0),
    "EigenSign": EigenSign,
    "EigenSign with noise": partial(EigenSign, noise=0.5, seed=0),
    "SignSVRGSolver": partial(SignSVRGSolver, tol=0),
}

Batch = list[Tensor]


def _batches(device: torch.device | str = "cpu") -> list[Batch]:
    """Sequences of four steps, whose target depends on the first and the last."""
    inputs = torch.randn(_BATCHES, 32, 4, _WIDTH, generator=torch.Generator().manual_seed(0))
    return [[x.to(device), (x[:, 0, :2] * x[:, -1, 2:4] + x[:, -1, :2] + 1).to(device)] for x in inputs]


def _loader() -> DataLoader:
    return DataLoader(_batches(), batch_size=None)  # type: ignore[arg-type]


def _mlp(dropout: float = 0.0) -> nn.Module:
    torch.manual_seed(0)
    hidden = nn.Linear(4 * _WIDTH, _WIDTH), nn.Tanh(), nn.Dropout(dropout), nn.Linear(_WIDTH, _WIDTH), nn.Tanh()
    return nn.Sequential(nn.Flatten(), *hidden, nn.Linear(_WIDTH, 2))


class _Recurrent(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        torch.manual_seed(0)
        self.layers, self.head = nn.LSTM(_WIDTH, _WIDTH, 2, batch_first=True, dropout=0.5), nn.Linear(_WIDTH, 2)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.head(4 * self.layers(inputs)[0][:, -1])


def _loss(network: Callable[[Tensor], Tensor], batch: Batch) -> Tensor:
    return (network(batch[0]) - batch[1]).square().mean()


def _flat(tensors: Any) -> Tensor:
    return torch.cat([each.detach().flatten() for each in tensors]).cpu().double()


class _Witness(LightningModule):
    """It keeps each step's weights, random generators and v."""

    def __init__(self, network: nn.Module, make_optimizer: Callable[[nn.Module], Optimizer]) -> None:
        super().__init__()
        self.network, self._make_optimizer, self.note = network, make_optimizer, list[Any]().append

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        if not in_extra_pass():
            rewind = remember([] if self.device.type == "cpu" else [self.device], ())
            self.note((copy.deepcopy(self.network.state_dict()), rewind))
        return _loss(self.network, batch)

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        self.note(_flat(parameter.grad for parameter in self.parameters() if parameter.grad is not None))

    def configure_optimizers(self) -> Optimizer:
        return self._make_optimizer(self.network)


def _trainer(device: torch.device, callback: SVRGCallback, epochs: int, half: torch.dtype | None = None) -> Trainer:
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    scaler = torch.amp.GradScaler(device.type, _LOSS_SCALE) if half is torch.float16 else None
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    settings: dict[str, Any] = {"accelerator": device.type, "devices": 1, "max_epochs": epochs, **quiet}
    plugin = MixedPrecision("16-mixed" if scaler else "bf16-mixed", device.type, scaler) if half else None
    return Trainer(strategy=SingleDeviceStrategy(device), callbacks=[callback], plugins=plugin, **settings)


def _require_within(error: float, allowed: float, what: str) -> str:
    if not error <= allowed:
        raise RuntimeError(f"{what} is {error:.1e}, and {allowed:g} is allowed")
    return f"{what} is {error:.1e}"


# v against autograd, away from the snapshot.


def _try_v(
    device: torch.device, build: Callable[[], nn.Module], half: torch.dtype | None = None, mode: str | None = None
) -> str:
    """The first step's v is μ. Every later one has to differ from it by g − g̃, under that step's dropout masks."""
    if mode and device.type not in ("cpu", "cuda"):
        raise Skipped("torch.compile is tried only on CUDA and the CPU")
    module, twin = _Witness(build(), lambda net: torch.optim.SGD(net.parameters(), 0.1)), build().to(device)
    notes: list[Any] = []
    module.note = notes.append
    if mode:
        torch.compiler.reset()
        module.network.compile(mode=mode)

    def gradient(weights: dict[str, Tensor], rewind: Callable[[], None], batch: Batch) -> Tensor:
        twin.load_state_dict(weights)
        rewind()
        with torch.autocast(device.type, half, enabled=half is not None):
            loss = _loss(twin, batch)
        return _flat(torch.autograd.grad(loss * _LOSS_SCALE, list(twin.parameters()))) / _LOSS_SCALE

    callback = SVRGCallback(coefficient=1, on_mismatch="error", store_gradients=False)
    with torch.backends.mkldnn.flags(enabled=half is None):  # on some CPUs it has no LSTM in half precision
        _trainer(device, callback, 1, half).fit(module, _loader())
        (snapshot, _), reference, errors = notes[0], notes[1], []
        for (weights, rewind), v, batch in list(zip(notes[::2], notes[1::2], _batches(device), strict=True))[3:]:
            expected = gradient(weights, rewind, batch) - gradient(snapshot, rewind, batch)
            errors.append((v - reference - expected).norm() / expected.norm())
    return _require_within(float(torch.stack(errors).max()), 0.05 if half else 0.005, "the error of g − g̃")


def gradient_trials(device: torch.device, small: bool) -> Iterator[Trial]:
    for name, half in ({"float32": None} | _HALVES).items():
        yield f"v in {name}, with dropout", partial(_try_v, device, partial(_mlp, 0.5), half)
        yield f"v in {name}, of an LSTM with dropout", partial(_try_v, device, _Recurrent, half)


def compile_trials(device: torch.device, small: bool) -> Iterator[Trial]:
    for mode in "default", "reduce-overhead", "max-autotune":
        yield f"v under torch.compile(mode={mode!r})", partial(_try_v, device, _mlp, mode=mode)


# The optimizers against the CPU, and against themselves.


@contextmanager
def _matrix_products(precision: str) -> Iterator[None]:
    before = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision(precision)
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(before)


def _eigensign_loss(device: torch.device) -> float:
    """Rounding turns some signs, so only the losses can agree."""
    model, batches, steps = _mlp().to(device), _batches(device), 15 * _BATCHES
    optimizer = EigenSign(model)
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = 0.02 * (1 - step / steps)
        optimizer.zero_grad()
        _loss(model, batches[step % _BATCHES]).backward()
        optimizer.step()
    return sum(_loss(model, batch).item() for batch in batches)


def _solver_loss(device: torch.device) -> float:
    torch.manual_seed(0)
    model = nn.Sequential(nn.Flatten(), nn.Linear(4 * _WIDTH, 2)).to(device)
    minimize(model, partial(_loss, model), _batches(device), max_passes=80, progress_bar=False)
    model.cpu().double()
    return sum(_loss(model, [part.double() for part in batch]).item() for batch in _batches())


def _try_against_cpu(
    final_loss: Callable[[torch.device], float], device: torch.device, precision: str, allowed: float
) -> str:
    expected = final_loss(torch.device("cpu"))
    with _matrix_products(precision):
        return _require_within(abs(final_loss(device) / expected - 1), allowed, "the relative gap in the final loss")


def _try_eigenvalues(device: torch.device, solve: Callable[[Tensor], tuple[Tensor, Tensor]]) -> str:
    """Of blocks that are large enough for CUDA's other solver, and nearly diagonal as in training."""
    torch.manual_seed(0)
    spectrum = 0.8 ** torch.arange(48.0)
    turns = torch.linalg.matrix_exp(0.002 * ((drawn := torch.randn(16, 48, 48)) - drawn.mT))
    values, vectors = (part.cpu() for part in solve((turns * spectrum @ turns.mT).to(device)))
    errors = values.sort(descending=True).values - spectrum, vectors.mT @ vectors - torch.eye(48)
    return _require_within(torch.cat([each.flatten() for each in errors]).abs().max().item(), 1e-4, "the largest error")


def _try_resume(device: torch.device, name: str) -> None:
    def fit(epochs: int, checkpoint: Path | None = None) -> Trainer:
        trainer = _trainer(device, SVRGCallback(), epochs)
        with warnings.catch_warnings(action="ignore"):  # that the solver has not converged
            trainer.fit(_Witness(_mlp(), _OPTIMIZERS[name]), _loader(), ckpt_path=checkpoint)
        return trainer

    with tempfile.TemporaryDirectory() as folder:
        fit(2).save_checkpoint(checkpoint := Path(folder, "half.ckpt"))
        calm, resumed = (_flat(trainer.lightning_module.parameters()) for trainer in (fit(4), fit(4, checkpoint)))
    if not torch.equal(calm, resumed):
        raise RuntimeError(f"the weights differ by up to {(calm - resumed).abs().max():.1e}")


@contextmanager
def _cuda_syncs() -> Iterator[Callable[[], int]]:
    with warnings.catch_warnings(record=True, action="always") as caught:
        torch.cuda.set_sync_debug_mode("warn")
        try:
            yield lambda: sum("synchronizing" in str(each.message) for each in caught or ())
        finally:
            torch.cuda.set_sync_debug_mode("default")


# By device type: inside the context, a function gives the number of times that the host has waited.
SYNC_COUNTERS: dict[str, Callable[[], AbstractContextManager[Callable[[], int]]]] = {"cuda": _cuda_syncs}


def _try_syncs(device: torch.device, name: str, allowed: int) -> str:
    """In steps that neither take a snapshot nor renew a basis."""
    if device.type not in SYNC_COUNTERS:
        raise Skipped("this device does not count them")
    model, batches, counts = _mlp().to(device), _batches(device), []
    optimizer = _OPTIMIZERS[name](model)
    reducer = VarianceReducer(model, optimizer, partial(_loss, model), batches, progress_bar=False)
    with SYNC_COUNTERS[device.type]() as syncs:
        for batch in 2 * batches:
            before = syncs()
            optimizer.zero_grad()
            _loss(model, batch).backward() if isinstance(optimizer, EigenSign) else reducer.backward(batch)
            optimizer.step()
            counts.append(syncs() - before)
    if (most := max(counts[-4:])) > allowed:
        raise RuntimeError(f"the host waits {most} times in a step, and {allowed} are allowed")
    return f"{most} in a step"


def optimizer_trials(device: torch.device, small: bool) -> Iterator[Trial]:
    for precision, how, allowed in ("highest", "", 1e-6), ("high", ", with TF32", 1e-3):
        yield f"EigenSign against the CPU{how}", partial(_try_against_cpu, _eigensign_loss, device, precision, 0.25)
        yield f"the solver against the CPU{how}", partial(_try_against_cpu, _solver_loss, device, precision, allowed)
    for how, solve in ("eigh", decompose), ("QR steps", decompose_roughly):
        yield f"a renewal by {how}", partial(_try_eigenvalues, device, solve)
    for name in _OPTIMIZERS:
        yield f"syncs of {name}", partial(_try_syncs, device, name, int(name == "SignSVRG"))
        yield f"a resume of {name}", partial(_try_resume, device, name)
