"""When the solver stops, and what it then says. All of it goes by the exact loss and gradient at the snapshots."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from signsvrg.validation import require_number

_TOLERANCE = 1e-7
_SETTLED = 1e-3  # a round's move, as a share of the weights' norm
_ROUNDING = 100  # machine epsilons
_GROWTH = 1.2  # of the weights' norm, after the gradient has all but vanished
# Counts of rounds in a row.
_AT_ROUNDING, _STALLED, _RUNAWAY = 4, 25, 20
_NO_MINIMUM = "The loss seems to have no minimum: {}. Add a penalty on the weights, or check the loss's sign."
_LEVELS_OFF = _NO_MINIMUM.format("it levels off while the weights grow, as on separable classes")


@dataclass(frozen=True)
class SolverResult:
    """What the solver has reached.

    Attributes:
        converged: whether it has found a minimum. That is a local one, unless the loss is convex.
        message: why it stopped, and what to do if that is not convergence.
        loss: the mean loss over all the data, at the best weights.
        gradient_norm: the Euclidean norm of its exact gradient there.
        passes: all gradient evaluations, snapshots included, in passes over the data.
        history: a dict for each snapshot, with `passes`, `loss` and `gradient_norm`. A round that was taken back has
            the figures of the weights that it went back to.
    """

    converged: bool
    message: str
    loss: float
    gradient_norm: float
    passes: float
    history: list[dict[str, float]] = field(repr=False)


class Point(NamedTuple):
    """A snapshot's figures."""

    passes: float
    loss: float
    gradient_norm: float
    spread: float  # the root mean square of the batches' gradient norms


class Convergence:
    """A small gradient alone proves little: a loss in small units has one everywhere, and so has one that fades away.

    So the weights must have settled too.

    Attributes:
        last: the point that the current round has started from.
        verdict: once it has stopped, whether it has converged, and the message.
    """

    def __init__(self, tol: float | None, max_passes: float | None) -> None:
        if tol is not None:
            require_number("tol", tol)
        if max_passes is not None:
            require_number("max_passes", max_passes, least=1)
        self._tol, self._max_passes = _TOLERANCE if tol is None else float(tol), max_passes or math.inf
        self._allows_rounding, self._precision, self._passes = tol is None, 0.0, 0.0
        self._history: list[dict[str, float]] = []
        self.forget()

    def forget(self) -> None:
        """The function has changed, and its old values say nothing of the new."""
        self.last: Point | None = None
        self._best: Point | None = None
        self.verdict: tuple[bool, str] | None = None
        self._least_loss = self._least_norm = math.inf
        self._curvature = self._size = self._largest_norm = self._size_when_flat = 0.0
        self._idle = self._runaway = 0
        self._met_nan = False

    @property
    def spread(self) -> float:
        return self.last.spread if self.last else 0.0

    def _noise(self, loss: float) -> float:
        return self._precision * abs(loss)

    def is_last(self, point: Point) -> bool:
        return self.last is not None and abs(point.loss - self.last.loss) <= _ROUNDING * self._noise(point.loss)

    def begin(self, point: Point, precision: float) -> bool:
        self._precision = precision
        self._note(point)
        if self._tol and point.gradient_norm <= min(self._tol, _SETTLED * point.spread) and point.spread:
            self.verdict = True, f"It started at a minimum, where the gradient's norm is {point.gradient_norm:.1e}."
        elif self._tol and not point.spread:
            cure = "If that is no minimum, start from other weights, and check that the loss depends on them."
            self.verdict = False, f"The gradient is exactly zero on every batch at the start. {cure}"
        return True

    def note_curvature(self, move: float, change: float, size: float) -> None:
        """From long moves only: over a short one, a kink would pass for a huge curvature."""
        if move >= _SETTLED * size and move and math.isfinite(change / move):
            self._curvature = change / move

    def accept(self, point: Point, move: float, size: float) -> bool:
        """`move` and `size` are the norms of the round's move and of the weights. Returns whether it is the best."""
        norm, settled = point.gradient_norm, move <= _SETTLED * size
        is_best, is_tiny = self._note(point), norm <= self._tol * min(self._largest_norm, 1)
        self._size_when_flat = (self._size_when_flat or size) if is_tiny else 0.0
        self._runaway, self._size = self._runaway + 1 if size > 1.5 * self._size else 0, size
        self._met_nan = False
        if not self._tol:
            pass
        elif is_tiny and size > _GROWTH * self._size_when_flat:
            self.verdict = False, _LEVELS_OFF
        elif self._runaway >= _RUNAWAY:
            self.verdict = False, _NO_MINIMUM.format(f"it is still falling, at weights of norm {size:.1e}")
        elif is_best and settled and norm <= self._tol and not self._fades(point):
            self.verdict = True, f"The gradient's norm is {norm:.1e}, within the tolerance of {self._tol:g}."
        else:
            self._stop_if_idle()
        return is_best

    def reject(self, point: Point, is_finite: bool) -> None:
        assert self.last is not None
        self._record(self.last._replace(passes=point.passes))
        self._idle, self._met_nan = self._idle + 1, not is_finite
        if self._tol:
            self._stop_if_idle()

    def _note(self, point: Point) -> bool:
        """Where losses differ only by rounding, the smaller gradient tells the better point."""
        self._record(point)
        noise, norm = self._noise(point.loss), point.gradient_norm
        gains = point.loss < self._least_loss - noise
        self._idle = 0 if gains or norm < 0.9 * self._least_norm else self._idle + 1
        is_level = point.loss <= self._least_loss + _ROUNDING * noise
        if is_best := self._best is None or gains or (is_level and norm <= self._best.gradient_norm):
            self._best = point
        self.last, self._largest_norm = point, max(self._largest_norm, norm)
        self._least_loss, self._least_norm = min(self._least_loss, point.loss), min(self._least_norm, norm)
        return is_best

    def _record(self, point: Point) -> None:
        self._history.append({"passes": point.passes, "loss": point.loss, "gradient_norm": point.gradient_norm})

    def _fades(self, point: Point) -> bool:
        """On an exponential tail, the way down to a loss of zero stays a fair share of the weights' norm.

        Near a minimum of zero that way vanishes, and near any other it grows without bound.
        """
        is_tiny = point.gradient_norm <= _SETTLED**2 * self._largest_norm
        return is_tiny and _SETTLED * self._size * point.gradient_norm < point.loss < self._size * point.gradient_norm

    def _stop_if_idle(self) -> None:
        assert self._best is not None
        norm = self._best.gradient_norm
        # Rounding enters through each batch's gradient, and through the weights themselves.
        floor = _ROUNDING * self._precision * max(self.spread, self._curvature * self._size)
        if self._idle >= _AT_ROUNDING and self._fades(self._best):
            self.verdict = False, _LEVELS_OFF
        elif self._idle >= _AT_ROUNDING and norm <= floor and not self._met_nan:
            cure = " Use float64 to come closer." if self._precision > 1e-10 else ""
            reached = self._allows_rounding or norm <= self._tol
            self.verdict = reached, f"Rounding is the limit: the gradient's norm stays near {norm:.1e}.{cure}"
        elif (
            self._idle >= _STALLED
            and 0 < self._best.loss < self._size * norm
            and norm <= _SETTLED**2 * self._largest_norm
        ):
            self.verdict = False, _LEVELS_OFF  # so far out on the tail that rounding has stopped it
        elif self._idle >= _STALLED:
            cause = (
                "Even the shortest steps give a NaN or an infinity. Check where the loss is defined."
                if self._met_nan
                else "The loss may have kinks, as ReLU and the ℓ1 norm do, or be computed in half precision."
            )
            self.verdict = False, f"{_STALLED} rounds have gained nothing, at a gradient norm of {norm:.1e}. {cause}"

    def stop_if_spent(self, passes: float, further: float) -> bool:
        """Returns whether it has stopped, for this reason or any other."""
        self._passes = passes
        if self.verdict is None and passes + further > self._max_passes + 1e-6:
            self.verdict = False, f"It has used up max_passes={self._max_passes:g}. Allow more to come closer."
        return self.verdict is not None

    def result(self) -> SolverResult:
        best = self._best or Point(0, math.nan, math.nan, 0)
        verdict = self.verdict or (False, "It has not finished.")
        return SolverResult(*verdict, best.loss, best.gradient_norm, self._passes, list(map(dict, self._history)))

    def state_dict(self) -> dict[str, Any]:
        """Without the limits and the verdict, so that a run can be resumed with others."""
        state = {name.lstrip("_"): value for name, value in vars(self).items() if name not in _NOT_STORED}
        return state | {name: state[name] and list(state[name]) for name in ("last", "best", "history")}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update({name: state[name.lstrip("_")] for name in vars(self) if name not in _NOT_STORED})
        self.last, self._best = (state[name] and Point(*state[name]) for name in ("last", "best"))
        self._history, self.verdict = list(self._history), None


_NOT_STORED = ("_tol", "_max_passes", "_allows_rounding", "verdict")
