"""The model as it was at one moment, and its full gradient there."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor


@dataclass
class Snapshot:
    """Holds every parameter and buffer, trained or not.

    v is unbiased only if g̃ comes from the very function that μ is the mean gradient of, and a
    teacher network or a spectral norm's vectors change that function just as the weights do.
    """

    number: int
    step: int
    epoch: int
    weights: dict[Tensor, Tensor]
    buffers: list[Tensor | None]
    setting: list[bool]  # what was trainable, and which modules were in training mode
    gradient: dict[Tensor, Tensor] = field(default_factory=dict)  # μ, for the parameters that have one
    gradient_norms: dict[str, float] = field(default_factory=dict)

    def state_dict(self) -> dict[str, Any]:
        return {
            **vars(self),
            "weights": list(self.weights.values()),
            "gradient": [self.gradient.get(parameter) for parameter in self.weights],
        }

    @classmethod
    def from_state_dict(cls, state: dict[str, Any], parameters: Sequence[Tensor]) -> "Snapshot":
        if [weights.shape for weights in state["weights"]] != [parameter.shape for parameter in parameters]:
            raise ValueError(
                "The stored snapshot does not fit this model. Load it into the model that it was taken of."
            )

        def placed(tensors: list[Tensor | None]) -> dict[Tensor, Tensor]:
            pairs = zip(parameters, tensors, strict=True)
            return {p: torch.empty_like(p).copy_(tensor) for p, tensor in pairs if tensor is not None}

        return cls(**{**state, "weights": placed(state["weights"]), "gradient": placed(state["gradient"])})
