"""An axis on which close accuracies can be told apart: logit, and cut off below where the curves settle."""

from collections.abc import Sequence

import numpy as np
from matplotlib.ticker import MaxNLocator

from signsvrg.bench.report.plotted import Line

_EDGE = 1e-4
_LADDER = (
    0.01,
    0.05,
    0.1,
    0.2,
    0.3,
    0.4,
    0.5,
    0.6,
    0.7,
    0.8,
    0.85,
    0.9,
    0.93,
    0.95,
    0.96,
    0.97,
    0.98,
    0.99,
    0.995,
    0.999,
)


def logit(accuracy: np.ndarray | Sequence[float]) -> np.ndarray:
    accuracy = np.clip(accuracy, _EDGE, 1 - _EDGE)
    return np.log(accuracy / (1 - accuracy))


def limits(lines: Sequence[Line], by_rate: bool = False) -> tuple[float, float]:
    """In logits. Every method's result is inside, but not the start of training, or a rate that failed."""
    lowest = [np.nanmax(line.mean) if by_rate else min(line.mean[-1], np.median(line.mean)) for line in lines]
    low, high = logit([min(lowest), max(np.nanmax(line.mean + line.spread) for line in lines)])
    margin = max(0.08 * (high - low), 0.03)
    return low - margin - 0.5 * by_rate, high + margin


def ticks(low: float, high: float) -> tuple[np.ndarray, list[str]]:
    least, most = 1 / (1 + np.exp([-low, -high]))
    values = [each for each in _LADDER if least <= each <= most]
    if len(values) < 4:
        values = [each for each in MaxNLocator(5).tick_values(least, most) if least <= each <= most]
    kept = values[:1]
    for value in values[1:]:
        kept += [value] if np.ptp(logit([kept[-1], value])) > (high - low) / 12 else []
    return logit(kept), [f"{100 * value:.4g}%" for value in kept]
