"""One gradient at weights other than the model's: at a snapshot, or wherever an optimizer asks for it."""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from itertools import compress, count
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer

from signsvrg.comm.link import Link
from signsvrg.exchange.base import LateParameters
from signsvrg.kernels.table import is_plain
from signsvrg.norms import first_non_finite, summing_dtype
from signsvrg.optim.inspection import optimizer_names, parameters_of
from signsvrg.optim.snapshot import Snapshot
from signsvrg.svrg.data import Draws, Pass
from signsvrg.svrg.hooks import GradientHooks
from signsvrg.svrg.isolation import Learned, ModelState, optimizers_restored
from signsvrg.svrg.keys import content_key

Terms = list[tuple[Tensor, Tensor]]  # a parameter, and what is to be added to its gradient
Loss = Callable[[], Tensor | None]
SCALE_BACKOFF = 16  # the factor by which a pass that overflows in float16 lowers the loss scale


class Objective(Protocol):
    """The training loop's side of an extra pass."""

    may_edit_gradients: bool  # in its own `backward`, after autograd has run

    def full_pass(self, draw: int, mixes_samples: bool, draws: Draws) -> Pass: ...

    def deliver(self, batch: Any) -> Any:
        """Does to a batch from `full_pass` what the loop does before a step."""

    def pass_loss(self, batch: Any, index: int) -> Tensor | None: ...

    def backward(self, loss: Tensor, parameters: Sequence[Tensor]) -> None:
        """As the loop would. `.grad` is left as autograd has made it."""

    def quiet(self) -> AbstractContextManager[Any]:
        """Keeps the loop from logging or synchronizing."""

    def afresh(self) -> "Objective":
        """The same, with readers of its own. What it reads moves neither this one's position nor its workers."""

    def sizes(self) -> list[int | None]:
        """Of the data, as it is now."""

    def users_objects(self) -> Iterable[Any]:
        """What an extra pass calls besides the model. They may have random generators."""


class Replica:
    """A DDP model, which has to be kept out of the extra passes."""

    def __init__(
        self, model: DistributedDataParallel, link: Link, late_parameters: LateParameters | None = None
    ) -> None:
        if model.static_graph:
            raise ValueError(
                "static_graph=True fixes the number of backward passes in a step, and variance reduction adds "
                "to it. Leave static_graph off; for activation checkpointing, pass use_reentrant=False."
            )
        self._model, self.late_parameters = model, late_parameters or LateParameters(model, link)

    @contextmanager
    def unsynchronized(self) -> Iterator[None]:
        # no_sync alone would spend the buffer broadcast that the real forward is due.
        broadcast_due, self._model.require_forward_param_sync = self._model.require_forward_param_sync, False
        try:
            with self._model.no_sync():
                yield
        finally:
            self._model.require_forward_param_sync = broadcast_due

    def average_late_parameters(self, parameters: Iterable[Tensor]) -> None:
        if self._model.require_backward_grad_sync:
            self.late_parameters.average(parameters)

    @property
    def notes_use(self) -> bool:
        """With find_unused_parameters, DDP records what any backward pass reaches, also under `no_sync`."""
        return self._model.find_unused_parameters

    @property
    def has_foreign_hook(self) -> bool:
        """Only a private list tells whether a communication hook has been registered."""
        return any(not getattr(hook, "__module__", "").startswith("signsvrg.") for hook, _ in self._model._comm_hooks)


@dataclass
class KeptBatch:
    """All that the real pass had, apart from the weights."""

    loss: Loss
    scale: float  # of the real loss, the loss scaler's factor included
    samples: int
    state: Snapshot  # the buffers and attributes
    rewind: Callable[[], None]  # the random generators


class ExtraPasses:
    """Differentiates the loss at a snapshot, and leaves the model, its hooks and DDP as they were.

    Attributes:
        state: the model's inventory, as of the last `inspect`.
        optimized: the optimizer's parameters.
        names: of all parameters, for messages.
    """

    def __init__(
        self, model: nn.Module, objective: Objective, link: Link | None, replica: Replica | None, share_frozen: bool
    ) -> None:
        _require_supported(model)
        self._model, self.objective, self._share_frozen = model, objective, share_frozen
        self.link, self.replica, self.hooks = link, replica, GradientHooks()
        self._reached: set[Tensor] = set()  # since the last real pass, where DDP takes note of that
        self._learned = Learned()

    def inspect(self, optimizer: Optimizer) -> None:
        self.optimized = parameters_of(optimizer)
        self.state = ModelState(self._model, optimizer, self.objective.users_objects(), self._learned)
        self.hooks.follow(self.state.parameters, self.state.modules)
        self.names = optimizer_names(optimizer) | {p: name for name, p in self._model.named_parameters()}

    def name_of(self, module: nn.Module) -> str:
        return next(name for name, each in self._model.named_modules() if each is module) or "the model"

    def trainable(self) -> list[Tensor]:
        return [parameter for parameter in self.optimized if parameter.requires_grad]

    def setting(self) -> list[bool]:
        """What is trainable, and which modules are in training mode."""
        return [p.requires_grad for p in self.optimized] + [module.training for module in self.state.modules]

    def fits(self, snapshot: Snapshot) -> bool:
        """Whether the model is still the function that the snapshot was taken of."""
        return self.state.is_current() and snapshot.setting == self.setting()

    def fill(self, snapshot: Snapshot | None = None) -> Snapshot:
        """Gives a snapshot what it lacks from the model. Without one, it returns a copy of the model as it is now."""
        snapshot = snapshot or Snapshot(0, 0, 0, {}, [], [])
        self.state.fill(snapshot, self._share_frozen)
        return snapshot

    def differentiate(self, snapshot: Snapshot, scale: float, loss: Loss, trial_run: bool = False) -> Terms | None:
        """The gradient of `scale` times the loss at the snapshot, or None for a skipped batch."""
        state = self.state
        with (
            state.swapped_in(snapshot),
            optimizers_restored(),
            self.hooks.extra_pass(trial_run),
            self.objective.quiet(),
        ):
            if (value := loss()) is None:
                return None
            if value.requires_grad:
                self.objective.backward(value * scale, state.parameters)
            gradients = state.gradients()
        if self.replica and self.replica.notes_use:
            self._reached.update(compress(state.parameters, [gradient is not None for gradient in gradients]))
        pairs = compress(zip(state.parameters, gradients, strict=True), state.is_optimized)
        # A `backward` with create_graph leaves gradients that have a graph of their own.
        terms = [(p, each.detach() if each.requires_grad else each) for p, each in pairs if each is not None]
        for parameter, gradient in terms:
            if gradient.is_sparse:
                raise _sparse_error(self.names[parameter])
        return terms

    def differentiate_unseen(self, snapshot: Snapshot, scale: float, loss: Loss) -> Terms | None:
        """The same, but DDP does not count what the pass reaches as used in this step, as it would after `backward`."""
        if not (self.replica and self.replica.notes_use):
            return self.differentiate(snapshot, scale, loss)
        parameters = self.trainable()
        with self.state.swapped_in(snapshot), optimizers_restored(), self.hooks.extra_pass(), self.objective.quiet():
            if (value := loss()) is None or not value.requires_grad:
                return None if value is None else []
            gradients = torch.autograd.grad(value * scale, parameters, allow_unused=True)
        return [(p, gradient) for p, gradient in zip(parameters, gradients, strict=True) if gradient is not None]

    def repeat_unseen(self, snapshot: Snapshot, scale: float, loss: Loss) -> Terms | None:
        """The same again, and it uses up no random numbers."""
        with self.state.replayed():
            return self.differentiate_unseen(snapshot, scale, loss)

    def find_written(self, scale: float, loss: Loss) -> None:
        """Tries a pass on copies of the model's large attributes. Those that it writes to are copied from now on.

        The others are taken for tables, which would be too dear to copy for every pass.
        """
        large, keys = self.state.large_attributes(), list[tuple[bytes | None, bytes | None]]()
        snapshot = self.fill()
        snapshot.attributes.copy_whole(large)

        def watched() -> Tensor | None:
            values = [vars(holder)[name] for holder, name in large]
            held = [each if isinstance(each, np.ndarray) else copy.copy(each) for each in values]
            before, value = [content_key(each, may_wait=True) for each in held], loss()
            keys.extend(zip(before, (content_key(each, may_wait=True) for each in held), strict=True))
            return value

        self.repeat_unseen(snapshot, scale, watched)
        self._learned.written += [place for place, (before, after) in zip(large, keys, strict=True) if before != after]

    def give_reached_a_gradient(self) -> None:
        """DDP counts the parameters that an extra pass has reached as used in this step, and fails without one."""
        while self._reached:
            if (parameter := self._reached.pop()).grad is None and parameter.requires_grad:
                parameter.grad = torch.zeros_like(parameter)

    def repeat(
        self, batches: Sequence[KeptBatch], weights: Mapping[Tensor, Tensor], loss_scale: float
    ) -> tuple[dict[Tensor, Tensor], int]:
        """What a plain backward pass over `batches` at `weights` would have left in `.grad`, without the loss scale.

        It also returns the samples that all ranks took for it.
        """
        state, link, known = self.state, self.link, set(self.state.parameters)
        if any(parameter not in known or value.shape != parameter.shape for parameter, value in weights.items()):
            raise ValueError("gradient_at takes a mapping from the model's parameters to tensors of their shapes.")
        point = {p: p.detach().clone() for p in state.parameters}  # in their order and memory layout
        for parameter, value in weights.items():
            point[parameter].copy_(value.detach())
        samples: float = sum(batch.samples for batch in batches)
        if link:  # the same count on all ranks, since it may decide when they stop
            (samples,) = link.uncounted().sum_numbers([samples])
        for attempt in count():
            sums, backoff = dict[Tensor, Tensor](), SCALE_BACKOFF**attempt
            with state.replayed():
                for batch in batches:
                    batch.rewind()
                    terms = self.differentiate(replace(batch.state, weights=point), batch.scale / backoff, batch.loss)
                    accumulate(sums, terms or [], backoff / (loss_scale * (link.size if link else 1)))
            sums = link.sum_gradients(self.trainable(), sums) if link else sums
            found = {parameter: total.to(parameter.dtype) for parameter, total in sums.items()}
            if loss_scale <= backoff or first_non_finite(found) is None:
                break
        return found, int(samples) * (attempt + 1)


@torch.no_grad()
def accumulate(sums: dict[Tensor, Tensor], terms: Terms, weight: float) -> None:
    """Not in `.grad`: in half precision, a sum stops growing after a few hundred terms."""
    for parameter, gradient in terms:
        if parameter not in sums:
            sums[parameter] = torch.zeros_like(gradient, dtype=summing_dtype(gradient))
    if terms:
        torch._foreach_add_([sums[parameter] for parameter, _ in terms], [term for _, term in terms], alpha=weight)


def _sparse_error(name: str) -> ValueError:
    return ValueError(f"{name} has sparse gradients, and v is dense. Build the embedding with sparse=False.")


def _require_supported(model: nn.Module) -> None:
    for name, module in model.named_modules():
        if isinstance(module, nn.Embedding | nn.EmbeddingBag) and module.weight.requires_grad and module.sparse:
            raise _sparse_error(name)
    for name, parameter in model.named_parameters():
        if nn.parameter.is_lazy(parameter):
            raise ValueError(f"{name} is lazy and has no value to snapshot yet. Run one batch through the model first.")
        if parameter.requires_grad and not is_plain(parameter):
            raise ValueError(f"{name} is sharded or not dense, and a snapshot needs it whole. Use one device or DDP.")
