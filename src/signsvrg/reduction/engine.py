"""Takes snapshots and builds v. `VarianceReducer` and `SVRGCallback` only tell it when."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, Protocol

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.optim import Optimizer
from tqdm.auto import tqdm

from signsvrg.exchange.link import Link
from signsvrg.finite import first_non_finite, non_finite_error
from signsvrg.norms import gradient_norms
from signsvrg.optim.base import optimizer_names
from signsvrg.optim.partner import partner
from signsvrg.optim.snapshot import Snapshot
from signsvrg.reduction.isolation import ModelState, copy_batch
from signsvrg.reduction.options import Options
from signsvrg.reduction.passes import Pass
from signsvrg.reduction.randomness import reseed
from signsvrg.reduction.samples import likely_samples
from signsvrg.validation import require_format, require_number

FORMAT_VERSION = 1
_COUNTERS = ("snapshots", "steps", "full_pass_samples", "batch_samples")
_SCALE_BACKOFF = 16


class Objective(Protocol):
    """The training loop's side of an extra pass."""

    def full_pass(self, draw: int, mixes_samples: bool) -> Pass: ...

    def pass_loss(self, batch: Any, index: int) -> Tensor | None:
        """The loss of a batch as it comes from `full_pass`."""

    def quiet(self) -> AbstractContextManager[Any]:
        """Keeps the loop from logging or synchronizing."""


class Engine:
    """For each batch: `snapshot_pass`, the real forward, `before_backward`, the real backward, `after_backward`.

    −α·g̃ is in `.grad` before the real backward, so DDP's one all-reduce carries g − α·g̃. α·μ is
    added last, so that v is exactly μ at the snapshot.
    """

    def __init__(
        self,
        model: nn.Module,
        optimizer: Optimizer,
        objective: Objective,
        options: Options,
        link: Link | None,
        progress: bool,
    ) -> None:
        self._model, self._optimizer, self._objective = model, optimizer, objective
        self._options, self._link, self._partner = options, link, partner(optimizer)
        self._sample_size = options.reference_batches if isinstance(options.reference_batches, int) else None
        self._progress = progress and not self._sample_size and (link is None or link.rank == 0)
        self.snapshot: Snapshot | None = None
        self.snapshots = self.steps = 0
        self.full_pass_samples = 0  # of all ranks
        self.batch_samples = 0  # of all ranks, taking their batches to be as large as this rank's
        self._pending: tuple[dict[Tensor, Tensor], float] | None = None
        self._alpha = 1.0
        self._take_inventory()
        _require_supported(model)
        self._partner.join(self._names, link)

    @property
    def gradient_evaluations(self) -> int:
        return self.full_pass_samples + 2 * self.batch_samples

    def metrics(self) -> dict[str, float]:
        metrics: dict[str, float] = {
            "snapshots": self.snapshots,
            "gradient_evaluations": self.gradient_evaluations,
            "full_pass_samples": self.full_pass_samples,
        }
        if self.snapshot is not None:
            metrics |= {f"snapshot_{name}": norm for name, norm in self.snapshot.gradient_norms.items()}
        return metrics | self._partner.figures()

    def begin_step(self, epoch: int, loss_scale: float, requested: bool = False) -> bool:
        """Takes a snapshot if one is due, and says whether it did. Every rank comes to the same answer."""
        due = requested or self._is_due(epoch)
        if due:
            self._take_snapshot(epoch, loss_scale)
        self.steps += 1
        return due

    def snapshot_pass(self, batch: Any, loss_fn: Callable[[Any], Tensor | None], scale: float) -> None:
        """Evaluates g̃. `scale` is the factor that the real loss gets before its backward."""
        assert self.snapshot is not None
        self._pending = None
        self._alpha = self._coefficient()
        factor = scale * self._alpha
        gradients: dict[Tensor, Tensor] = {}
        ranks = self._link.size if self._link else 1
        self.batch_samples += ranks * int((self._options.count_samples or likely_samples)(batch))
        batch = copy_batch(batch)
        with self._state.replayed(), self._state.lent(self.snapshot, gradients), self._objective.quiet():
            loss = loss_fn(batch)
            if loss is not None and loss.requires_grad:
                (loss * -factor).backward()
        # Where the snapshot would have skipped this batch, μ leaves it out too, and g stands alone.
        self._pending = (self._own(gradients), factor) if loss is not None else ({}, 0.0)

    @torch.no_grad()
    def before_backward(self) -> None:
        gradients = self._pending[0] if self._pending else {}
        for parameter, gradient in gradients.items():
            parameter.grad = gradient if parameter.grad is None else parameter.grad.add_(gradient)
        gradients.clear()

    @torch.no_grad()
    def after_backward(self) -> None:
        if self._pending is None or self.snapshot is None:
            return
        (_, factor), self._pending = self._pending, None
        for parameter, reference in self.snapshot.gradient.items():
            if parameter.grad is None:
                parameter.grad = reference * factor
            else:
                parameter.grad.add_(reference, alpha=factor)
        self._partner.use_snapshot(self.snapshot, self._alpha)

    def require_finite(self) -> None:
        gradients = {p: p.grad for p in self._optimized() if p.grad is not None}
        if (culprit := first_non_finite(gradients)) is not None:
            raise non_finite_error(self._names[culprit], self.steps - 1)

    def _coefficient(self) -> float:
        coefficient = self._options.coefficient
        if not callable(coefficient):
            return 1.0 if coefficient is None else float(coefficient)
        value = float(coefficient(self.steps - 1))
        require_number(f"coefficient at step {self.steps - 1}", value)
        return value

    def _optimized(self) -> list[Tensor]:
        return list(dict.fromkeys(p for group in self._optimizer.param_groups for p in group["params"]))

    def _own(self, gradients: dict[Tensor, Tensor]) -> dict[Tensor, Tensor]:
        own = {parameter: gradients[parameter] for parameter in self._optimized() if parameter in gradients}
        for parameter, gradient in own.items():
            if gradient.layout != torch.strided:
                raise _sparse_error(self._names[parameter])
        return own

    def _take_inventory(self) -> None:
        self._state = ModelState(self._model, self._optimized())
        self._names = optimizer_names(self._optimizer) | {p: name for name, p in self._model.named_parameters()}

    def _setting(self) -> list[bool]:
        return [p.requires_grad for p in self._optimized()] + [module.training for module in self._state.modules]

    def _is_due(self, epoch: int) -> bool:
        snapshot, every = self.snapshot, self._options.every_n_steps
        if snapshot is None or snapshot.setting != self._setting():
            return True
        if every is not None and self.steps - snapshot.step >= every:
            return True
        wanted = self._partner.wants_snapshot(snapshot)
        return every is None and epoch != snapshot.epoch if wanted is None else wanted

    def _take_snapshot(self, epoch: int, loss_scale: float) -> None:
        # Dropped first, to hold one snapshot at a time; if the pass fails, the next step starts it again.
        self.snapshot = None
        self._partner.use_snapshot(None)
        self._take_inventory()
        weights = {parameter: parameter.detach().clone() for parameter in self._state.parameters}
        snapshot = Snapshot(self.snapshots + 1, self.steps, epoch, weights, self._state.copy_buffers(), self._setting())
        while True:
            snapshot.gradient = self._full_gradient(snapshot, loss_scale)
            if (culprit := first_non_finite(snapshot.gradient)) is None:
                break
            if loss_scale <= 1:
                raise non_finite_error(self._names[culprit], self.steps, "full gradient")
            loss_scale /= _SCALE_BACKOFF
        snapshot.gradient_norms = gradient_norms(snapshot.gradient.values())
        self.snapshot, self.snapshots = snapshot, snapshot.number
        self._partner.snapshot_taken(snapshot)

    def _full_gradient(self, snapshot: Snapshot, loss_scale: float) -> dict[Tensor, Tensor]:
        sums: dict[Tensor, Tensor] = {}
        total = samples = 0.0
        unit = None  # weights are taken relative to the first, so that half precision sees a usual loss
        with self._fresh_randomness():
            batches = self._reference_batches(snapshot.number)
            bar = tqdm(
                iter(batches),
                desc=f"Snapshot {snapshot.number}",
                total=batches.batches,
                leave=False,
                file=sys.stdout,
                disable=not self._progress,
            )
            with bar:
                for index, item in enumerate(bar):
                    if not item.weight:
                        continue
                    unit = unit or item.weight
                    with self._state.lent(snapshot, sums), self._objective.quiet():
                        loss = self._objective.pass_loss(item.batch, index)
                        if loss is not None and loss.requires_grad:
                            (loss * (loss_scale * item.weight / unit)).backward()
                    samples += item.samples
                    total += 0 if loss is None else item.weight

        sums = self._own(sums)
        if self._link is not None:
            total, samples = self._link.sum_numbers([total, samples])
        if not samples:
            raise ValueError("The full pass found no samples. Check that the data is not empty and can be read twice.")
        for gradient in sums.values():
            gradient.mul_((unit or 0) / (loss_scale * total))
        if self._link is not None:
            # An estimate need not travel in full precision, where it would outweigh the signs.
            rounded = self._partner.stepper.sends_signs and self._sample_size is not None
            trainable = [parameter for parameter in self._optimized() if parameter.requires_grad]
            sums = self._link.sum_gradients(trainable, sums, rounded)
        self.full_pass_samples += int(samples)
        return sums

    def _reference_batches(self, draw: int) -> Pass:
        if self._sample_size:  # batches that are like training's own make the best sample
            return self._objective.full_pass(draw, mixes_samples=True).sample(self._sample_size, draw)
        mixes_samples = any(isinstance(m, _BatchNorm) and m.training for m in self._state.modules)
        return self._objective.full_pass(draw, mixes_samples)

    @contextmanager
    def _fresh_randomness(self) -> Iterator[None]:
        """The pass gets numbers of its own, and not those that the next steps are about to draw."""
        with self._state.replayed():
            seed = int(torch.randint(2**62, (), device="cpu"))
            reseed(seed + self.snapshots + (self._link.rank << 24 if self._link else 0), self._state.devices)
            yield

    def state_dict(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "snapshot": self.snapshot and self.snapshot.state_dict(),
            **{name: getattr(self, name) for name in _COUNTERS},
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        require_format(state, FORMAT_VERSION, "The variance reducer's state")
        self._take_inventory()
        self.snapshot = state["snapshot"] and Snapshot.from_state_dict(state["snapshot"], self._state.parameters)
        for name in _COUNTERS:
            setattr(self, name, state[name])


def _sparse_error(name: str) -> ValueError:
    return ValueError(f"{name} has sparse gradients, and v is dense. Build the embedding with sparse=False.")


def _require_supported(model: nn.Module) -> None:
    for name, module in model.named_modules():
        if isinstance(module, nn.Embedding | nn.EmbeddingBag) and module.weight.requires_grad and module.sparse:
            raise _sparse_error(name)
    for name, parameter in model.named_parameters():
        if nn.parameter.is_lazy(parameter):
            raise ValueError(f"{name} is lazy and has no value to snapshot yet. Run one batch through the model first.")
