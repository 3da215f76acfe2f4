"""Checks that v is right: that the extra pass agrees with the real one, and that μ still belongs to the loss."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from signsvrg.svrg.extra_pass import ExtraPasses, Terms

MODES = ("auto", "warn", "error", "ignore")
TOLERANCE = 0.01  # a GPU's atomic sums in half precision stay below it, and another dropout mask is far above
_EXACT = 1e-5  # on a CPU, which repeats itself
_SAMPLED = 1024  # coordinates of each tensor
_ALWAYS, _LEAST_STEPS_APART = 3, 10
_REPEATS, _LONGEST_CYCLE, _LEAST_JITTER = 24, 8, 0.3

Samples = dict[Tensor, Tensor]


def sample(gradient: Tensor) -> Tensor:
    return sampled_view(gradient).to(torch.float32, copy=True)


def sampled_view(gradient: Tensor) -> Tensor:
    values = torch.view_as_real(gradient.detach().resolve_conj()) if gradient.is_complex() else gradient.detach()
    # An odd stride does not keep to one column of a matrix whose width is a power of two.
    return values.reshape(-1)[:: values.numel() // _SAMPLED | 1]


def samples_of(terms: Terms | None) -> Samples:
    return {parameter: sample(gradient) for parameter, gradient in terms or ()}


def _stacked(several: Sequence[Samples]) -> Tensor:
    """A row for each. A tensor that only some have counts as zeros in the others."""
    known = {parameter: values for samples in several for parameter, values in samples.items()}
    device = next(iter(known.values())).device
    rows = (
        [samples[p] if p in samples else torch.zeros_like(like) for p, like in known.items()] for samples in several
    )
    return torch.stack([torch.cat([part.to(device) for part in row]) for row in rows])


def gap_between(first: Samples, second: Samples) -> float:
    """Relative to the longer one. It is 0 for an overflow, and for no gradient at all."""
    if not (first or second):
        return 0.0
    rows = _stacked([first, second])
    return float(((rows[0] - rows[1]).norm() / rows.norm(dim=1).max()).nan_to_num(0))


class RealGradients:
    """Samples the real pass's gradients through tensor hooks, before DDP mixes them with other ranks'."""

    def __init__(self, take_sample: Callable[[Tensor], Tensor] = sample) -> None:
        self._sample = take_sample
        self._wanted: Iterable[Tensor] = ()
        self._found: Samples = {}
        self._handles: list[torch.utils.hooks.RemovableHandle] = []

    def expect(self, parameters: Iterable[Tensor]) -> None:
        self._wanted = parameters

    def watch(self) -> None:
        """Just before the backward pass, so that its hooks come after all of the user's."""
        self._handles = self._handles or [p.register_hook(partial(self._add, p)) for p in self._wanted]

    def _add(self, parameter: Tensor, gradient: Tensor | None) -> None:
        if gradient is not None:
            found, new = self._found, self._sample(gradient)
            found[parameter] = found[parameter] + new if parameter in found else new

    def take(self) -> Samples:
        for handle in self._handles:
            handle.remove()
        found, self._wanted, self._found, self._handles = self._found, (), {}, []
        return found


class MismatchCheck:
    """Right at a snapshot, the extra pass and the real one evaluate the same function. This checks that they did.

    If they differ by fresh random numbers, or by something that only the real pass does, v is still unbiased. If the
    extra passes move some state outside the model, then training sees other values of it, and is wrong.
    """

    def __init__(self, mode: str, passes: ExtraPasses) -> None:
        self._on_mismatch, self._passes, self._real, self._checks, self._last_step = mode, passes, RealGradients(), 0, 0
        self._has_warned = False
        self._expected: Samples | None = None

    def is_due(self, step: int) -> bool:
        return self._on_mismatch != "ignore" and (
            self._checks < _ALWAYS or step - self._last_step >= _LEAST_STEPS_APART
        )

    def expect(self, terms: Terms | None, step: int, repeat: Callable[[], Terms | None]) -> None:
        """`terms` should be the coming backward pass's gradient. `repeat` takes the extra pass again."""
        self._checks, self._last_step, self._repeat = self._checks + 1, step, repeat
        self._expected = samples_of(terms)
        self._real.expect(self._expected)

    def watch(self) -> None:
        self._real.watch()

    def drop(self) -> None:
        self._expected = None
        self._real.take()

    def check(self, was_stored: bool) -> bool:
        """Every rank calls it. Returns whether the two have agreed."""
        expected, found, self._expected = self._expected, self._real.take(), None
        if expected is None:
            return True
        repeat, self._repeat = self._repeat, list
        gap, link = gap_between(expected, found), self._passes.link and self._passes.link.uncounted()
        differs, stored = link.sum_numbers([gap > TOLERANCE, was_stored]) if link else (gap > TOLERANCE, was_stored)
        if not differs:
            return True
        repeats = [samples_of(repeat()) for _ in range(_REPEATS if self._on_mismatch == "auto" else bool(stored))]
        if was_stored:  # the step may read more than its batch, such as the batch's number
            expected = repeats[0]
            gap = gap_between(expected, found)
        is_wrong = gap > TOLERANCE and (
            self._on_mismatch == "error" or (self._on_mismatch == "auto" and _has_pattern(expected, repeats))
        )
        if link.sum_numbers([is_wrong])[0] if link else is_wrong:
            raise RuntimeError(
                f"{self._describe(gap, expected, found)} Likely the step changes state outside the model (a global, a "
                "closure, a library's object), which makes training wrong. Put that change under "
                "`if not signsvrg.in_extra_pass():`. If it only draws random numbers, pass on_mismatch='ignore'."
            )
        if gap > TOLERANCE and not self._has_warned:
            self._has_warned = True
            cause = (
                "The step seems to draw random numbers that cannot be replayed, or to skip some of the loss in extra "
                "passes. That leaves v unbiased, but noisier."
                if self._on_mismatch == "auto"
                else "If the step changes state outside the model, put that under `if not signsvrg.in_extra_pass():`."
            )
            warnings.warn(f"{self._describe(gap, expected, found)} {cause}", stacklevel=2)
        return False

    def _describe(self, gap: float, expected: Samples, found: Samples) -> str:
        if gap <= TOLERANCE:
            return f"At step {self._last_step} the extra pass and the real one disagreed on another rank."
        worst = max(expected or found, key=lambda p: float((expected.get(p, 0) - found.get(p, 0)).norm()))  # type: ignore[union-attr]
        return (
            f"At step {self._last_step} the model was at its snapshot, yet the extra pass and the real one gave "
            f"gradients that differ by {gap:.0%}, most in {self._passes.names[worst]}."
        )


def _has_pattern(first: Samples, repeats: Sequence[Samples]) -> bool:
    """Whether the same pass, taken again and again, settles, goes round or drifts. Random numbers do none of these."""
    rows = _stacked([first, *repeats]).cpu().double()
    noise = TOLERANCE / 10 * rows.norm(dim=1).max()
    if (rows - rows[0]).norm(dim=1).max() <= noise:
        return False
    cycles = any((rows[1 + n :] - rows[1:-n]).norm(dim=1).max() <= noise for n in range(1, _LONGEST_CYCLE + 1))
    # Von Neumann's ratio, which is 1 for independent draws.
    return cycles or bool(rows.diff(dim=0).square().mean() < _LEAST_JITTER * 2 * rows.var(dim=0).mean())


@dataclass
class Witness:
    """One batch of the full pass. If it now has another gradient at the snapshot, then μ belongs to an older loss."""

    found: Samples
    repeat: Callable[[], Terms | None]

    def changes(self, any_rank: Callable[[Sequence[float]], Sequence[float]]) -> tuple[bool, bool]:
        """Whether it has changed at all, and whether much. `any_rank` sums flags over the ranks, which all call it."""
        now = samples_of(self.repeat())
        least = _EXACT if all(each.is_cpu for each in now.values()) else TOLERANCE
        if not any_rank([(gap := gap_between(self.found, now)) > least])[0]:
            return False, False
        # A step with random numbers of its own differs from itself too.
        gap *= gap_between(now, samples_of(self.repeat())) <= least
        at_all, much = any_rank([gap > least, gap > TOLERANCE])
        return bool(at_all), bool(much)
