"""Right at a snapshot, the extra pass and the real one evaluate the same function. This checks that they did."""

import warnings
from collections.abc import Iterable, Mapping
from functools import partial

import torch
from torch import Tensor

MODES = ("warn", "error", "ignore")
_TOLERANCE = 0.01  # a GPU's atomic sums in half precision stay below it, and another dropout mask is far above
_SAMPLED = 1024  # coordinates of each tensor
_ALWAYS, _LEAST_STEPS_APART = 3, 10


def _sample(gradient: Tensor) -> Tensor:
    # An odd stride does not keep to one column of a matrix whose width is a power of two.
    return gradient.detach().reshape(-1)[:: gradient.numel() // _SAMPLED | 1].to(torch.float32, copy=True)


class MismatchCheck:
    """Sees the real gradients through tensor hooks, before DDP mixes them with other ranks'."""

    def __init__(self, mode: str) -> None:
        self._on_mismatch, self._checks, self._last_step = mode, 0, 0
        self._expected: dict[Tensor, Tensor] = {}
        self._found: dict[Tensor, Tensor] = {}
        self._handles: list[torch.utils.hooks.RemovableHandle] = []

    def expect(self, gradients: Iterable[tuple[Tensor, Tensor]], step: int) -> None:
        """`gradients` should be those of the coming backward."""
        rested = self._checks < _ALWAYS or step - self._last_step >= _LEAST_STEPS_APART
        if self._on_mismatch != "ignore" and rested:
            self._checks, self._last_step = self._checks + 1, step
            self._expected = {p: _sample(gradient) for p, gradient in gradients}
            self._found = {p: torch.zeros_like(expected) for p, expected in self._expected.items()}

    def watch(self) -> None:
        """Just before the backward pass, so that its hooks come after all of the user's."""
        self._handles = self._handles or [
            p.register_hook(partial(_add_sample, sum_)) for p, sum_ in self._found.items()
        ]

    def drop(self) -> None:
        for handle in self._handles:
            handle.remove()
        self._expected, self._found, self._handles = {}, {}, []

    def check(self, names: Mapping[Tensor, str]) -> None:
        expected, found = self._expected, self._found
        self.drop()
        if not expected:
            return
        device = next(iter(expected)).device
        ours, real = (torch.cat([sample.to(device) for sample in each.values()]) for each in (expected, found))
        gap = float((ours - real).norm() / torch.maximum(ours.norm(), real.norm()))
        if not gap > _TOLERANCE:  # NaN is an overflow or no gradient at all
            return
        worst = max(expected, key=lambda parameter: float((expected[parameter] - found[parameter]).norm()))
        message = (
            f"At step {self._last_step} the model was at its snapshot, yet the extra pass and the real one gave "
            f"gradients that differ by {gap:.0%}, most in {names[worst]}. Likely the step changes state outside the "
            "model (a global, a closure, a library's object), which makes v wrong: put that change under "
            "`if not signsvrg.in_extra_pass():`. Or it draws random numbers that cannot be replayed, which leaves v "
            "unbiased but noisier: then pass on_mismatch='ignore'."
        )
        if self._on_mismatch == "error":
            raise RuntimeError(message)
        self._on_mismatch = "ignore"
        warnings.warn(message, stacklevel=2)


def _add_sample(total: Tensor, gradient: Tensor | None) -> None:
    if gradient is not None:
        total.add_(_sample(gradient))
