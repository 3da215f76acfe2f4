"""A snapshot, and how variance reduction talks to an optimizer.

`SnapshotHooks` has the calls that it makes. `ReducedOptimizer` is their public form, on which users write methods.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.optim import Optimizer
from typing_extensions import override

from signsvrg.optim.convergence import SolverResult
from signsvrg.optim.inspection import parameters_of, wrapped_by
from signsvrg.optim.stepping import Ranks, Stepper

# A snapshot, and the hooks through which variance reduction and the training loops talk to an optimizer.


@dataclass
class Snapshot:
    """Holds every parameter, buffer and plain attribute, trained or not.

    v is unbiased only if g̃ comes from the very function that μ is the mean gradient of, and a
    teacher network or a spectral norm's vectors change that function just as the weights do.
    """

    number: int
    step: int
    epoch: int
    weights: dict[Tensor, Tensor]
    buffers: list[Tensor | None]
    setting: list[bool]  # what was trainable, and which modules were in training mode
    seeds: list[int] | Tensor = field(default_factory=list)  # of the random numbers in each rank's pass
    attributes: Any = None  # not stored: they may be of any type
    gradient: dict[Tensor, Tensor] = field(default_factory=dict)  # μ, for the parameters that have one
    gradient_norms: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._columns: tuple[Any, ...] = (None,)

    def columns(self, parameters: list[Tensor]) -> tuple[list[Tensor], list[Tensor | None]]:
        """x̃ and μ for these parameters. They are looked up once, because a tensor is slow to hash."""
        if self._columns[0] is not parameters:
            self._columns = parameters, [self.weights[p] for p in parameters], [*map(self.gradient.get, parameters)]
        return self._columns[1:]

    def state_dict(self, parameters: Sequence[Tensor], buffers: Sequence[Tensor | None]) -> dict[str, Any]:
        """Frozen weights and buffers that equal the model's are left to the model's own state, and stored as None."""

        def unless_live(kept: Tensor | None, live: Tensor | None) -> Tensor | None:
            if kept is None or live is None or live.requires_grad or live.layout != torch.strided:
                return kept
            return None if kept.device == live.device and torch.equal(kept, live) else kept

        return {
            **{name: value for name, value in vars(self).items() if name not in ("attributes", "_columns")},
            "seeds": self.seeds.tolist() if isinstance(self.seeds, Tensor) else self.seeds,
            "weights": [unless_live(self.weights.get(parameter), parameter) for parameter in parameters],
            "buffers": list(map(unless_live, self.buffers, buffers)),
            "gradient": [self.gradient.get(parameter) for parameter in parameters],
        }

    @classmethod
    def from_state_dict(cls, state: dict[str, Any], parameters: Sequence[Tensor]) -> "Snapshot":
        stored = state["weights"]
        pairs = zip(stored, parameters, strict=False)
        if len(stored) != len(parameters) or any(kept is not None and kept.shape != p.shape for kept, p in pairs):
            raise ValueError(
                "The stored snapshot does not fit this model. Load it into the model that it was taken of."
            )

        def placed(tensors: list[Tensor | None]) -> dict[Tensor, Tensor]:
            pairs = zip(parameters, tensors, strict=True)
            return {p: torch.empty_like(p).copy_(tensor) for p, tensor in pairs if tensor is not None}

        return cls(**{**state, "weights": placed(state["weights"]), "gradient": placed(state["gradient"])})


class SnapshotDefaults(NamedTuple):
    every_n_steps: int
    reference_batches: int  # for that many steps of one batch each


GradientAt = Callable[[Mapping[Tensor, Tensor]], dict[Tensor, Tensor]]


class SnapshotHooks:
    """Base class of our optimizers. By itself it stands for any other optimizer, which needs none of the hooks."""

    estimator: str | None = None  # the only one that it works with
    repeats_batches = False  # at weights of its own choice, so a step's batches have to be kept
    finds_non_finite = False  # in its own step, at no cost
    spans_all_parameters = False  # so it cannot be given a shard of them
    needs_whole_correction = False  # so its α is 1, and is not measured
    first_coefficient = 1.0  # its α until one has been measured
    stepper = Stepper()  # an exchange of signs puts itself here

    def join(self, names: dict[Tensor, str], link: Ranks | None) -> None:
        """Tells it the parameters' names, and the ranks that it trains with. All of them call it."""

    def snapshot_defaults(self) -> SnapshotDefaults | None:
        return None

    def wants_snapshot(self, latest: Snapshot) -> bool | None:
        """None leaves it to the schedule."""

    def snapshot_taken(self, snapshot: Snapshot) -> None:
        pass

    def use_snapshot(self, snapshot: Snapshot | None, alpha: float = 1.0) -> None:
        """`.grad` now holds a v that was built on this snapshot, or on none."""

    def coefficients(self, alpha: float) -> tuple[float, float]:
        """The α and ρ of v = g − α·g̃ + ρ·μ, from the α that the user has asked for."""
        return alpha, alpha

    def use_batches(self, gradient_at: GradientAt) -> None:
        """Hands over the function that evaluates the current step's batches at other weights."""

    def needs_snapshots(self) -> bool:
        return False

    def figures(self) -> dict[str, float]:
        return {}


Observer = Callable[[Mapping[Tensor, Tensor], float, float], None]
"""Is given a batch's gradient, a factor that it still lacks, and the batch's weight."""


class SolverHooks(SnapshotHooks, ABC):
    """The further calls to an optimizer that judges each snapshot, and stops by itself. All ranks make them."""

    @property
    @abstractmethod
    def finished(self) -> bool: ...

    @property
    @abstractmethod
    def result(self) -> SolverResult: ...

    @abstractmethod
    def start_anew(self) -> None:
        """The loss or the model has changed."""

    @abstractmethod
    def begin_pass(self) -> Observer | None:
        """Before a snapshot. It may ask to see each batch's gradient."""

    @abstractmethod
    def judge(self, snapshot: Snapshot, loss: float, passes: float, round_steps: int, round_passes: float) -> bool:
        """Returns False if it has put earlier weights back, and needs a snapshot of those.

        `passes` have been spent so far. The next round would have `round_steps`, and cost `round_passes`.
        """

    @abstractmethod
    def put_back_best(self) -> None:
        """Leaves the best snapshot's weights in the model."""


def hooks_of(optimizer: Optimizer) -> SnapshotHooks:
    """Looks inside wrappers, such as Fabric's, accelerate's and ZeRO's. Fabric's even passes for what it wraps."""
    inner = wrapped_by(optimizer)
    # One of ours may hold a helper of its own. A wrapper that passes for one of ours shares its groups.
    is_own = isinstance(optimizer, SnapshotHooks) and all(
        each.param_groups is not optimizer.param_groups for each in inner
    )
    if len(inner) == 1 and not is_own:
        return hooks_of(inner[0])
    return optimizer if isinstance(optimizer, SnapshotHooks) else SnapshotHooks()


def require_whole(optimizer: Optimizer) -> None:
    inner = hooks_of(optimizer)
    if (
        isinstance(inner, Optimizer)
        and inner.spans_all_parameters
        and len(parameters_of(inner)) < len(parameters_of(optimizer))
    ):
        raise ValueError(
            f"{type(optimizer).__name__} gives each rank some of the parameters, and {type(inner).__name__}'s radius "
            "is a norm over all. It has no state to shard, so use it unwrapped."
        )


# The public interface on which users write variance-reduced methods of their own.

Loss = TypeVar("Loss")


@dataclass(frozen=True)
class ReducedStep:
    """What the v = g − α·(g̃ − μ) in `.grad` was built from. The mappings go by parameter; only read their tensors.

    Attributes:
        snapshot: x̃, the weights at which g̃ was taken. Under the recursive estimator, the previous step's.
        reference: μ, which is the same on all ranks. Under the recursive estimator, the previous step's v. A parameter
            without one is missing, as all are in that estimator's first step.
        coefficient: the α of this step. It is 0 in the recursive estimator's first.
        gradient_at: a function from a mapping of parameters to weights, to this step's gradient at those weights. The
            other parameters keep their values. It has the step's batches, dropout masks and buffers, is averaged over
            the ranks, and leaves the model as it was. Every rank must call it, and each call costs one more gradient.
            Unlike `.grad`, its result is never clipped.
    """

    snapshot: Mapping[Tensor, Tensor]
    reference: Mapping[Tensor, Tensor]
    coefficient: float
    gradient_at: Callable[[Mapping[Tensor, Tensor]], dict[Tensor, Tensor]]


class ReducedOptimizer(Optimizer, SnapshotHooks):
    """The base class of an optimizer that needs more of variance reduction than the v in `.grad`.

    Write `update`, and train with `SVRGCallback` or `VarianceReducer`. This is SVRG with a pull towards the snapshot:

        class Anchored(ReducedOptimizer):
            def __init__(self, params, lr):
                super().__init__(params, {"lr": lr})

            def update(self, step):
                for group in self.param_groups:
                    for p in group["params"]:
                        if p.grad is not None:
                            p -= group["lr"] * (p.grad + 0.1 * (p - step.snapshot[p]))

    Attributes:
        estimator: set it to "snapshot" or "recursive" in your class to have the other one refused.
    """

    repeats_batches = True
    _given: tuple[Snapshot, float] | None = None
    _gradient_at: GradientAt | None = None

    def update(self, step: ReducedStep) -> None:
        """Changes the weights. It runs under `torch.no_grad()`, with v in `.grad`."""
        raise NotImplementedError(f"{type(self).__name__} has to define update(step).")

    @override
    def coefficients(self, alpha: float) -> tuple[float, float]:
        """Override it to choose the α and ρ of v = g − α·g̃ + ρ·μ for the coming step.

        It is given the callback's or the reducer's `coefficient`, and returns that for both.
        """
        return alpha, alpha

    @override
    def step(self, closure: Callable[[], Loss] | None = None) -> Loss | None:  # type: ignore[override]
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        given, self._given = self._given, None
        if given is None or self._gradient_at is None:
            raise RuntimeError(
                f"{type(self).__name__} needs a variance-reduced gradient for each step. In Lightning, pass "
                "Trainer(callbacks=[SVRGCallback()]). In plain PyTorch, give this optimizer to a VarianceReducer, "
                "and call its backward(batch) in place of loss.backward()."
            )
        snapshot, alpha = given
        views = MappingProxyType(snapshot.weights), MappingProxyType(snapshot.gradient)
        with torch.no_grad():
            self.update(ReducedStep(*views, alpha, self._gradient_at))
        return loss

    @override
    def use_snapshot(self, snapshot: Snapshot | None, alpha: float = 1.0) -> None:
        self._given = None if snapshot is None else (snapshot, alpha)

    @override
    def use_batches(self, gradient_at: GradientAt) -> None:
        self._gradient_at = gradient_at

    @override
    def needs_snapshots(self) -> bool:
        return True
