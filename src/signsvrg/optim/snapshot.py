"""The model as it was at one moment, and its full gradient there."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor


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
    seeds: list[int] | Tensor = field(default_factory=lambda: [0])  # of the random numbers in each rank's pass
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
