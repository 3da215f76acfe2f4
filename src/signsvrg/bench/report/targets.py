"""What it costs each method to reach a target on validation data."""

import math
import statistics

from signsvrg.bench.errors import UsageError
from signsvrg.bench.report.comparison import Comparison, Entry

COSTS = {
    "step": "steps",
    "gradient_evaluations": "gradient evaluations",
    "bits_sent": "bits sent",
    "seconds": "seconds",
    "link_bits_sent": "bits on the link",
    "run_seconds": "seconds of the whole run",
}


def choose_target(comparison: Comparison, asked: float | None) -> float | None:
    """Unless asked: what the middle method's worst seed ends at, rounded to the easier side."""
    if asked is not None:
        if not 0 < asked <= (math.inf if comparison.ranked_by_loss else 1):
            raise UsageError(f"Invalid target: {asked}. Use an accuracy from 0 to 1, or for text a loss.")
        return asked
    scored = [entry for entry in comparison.entries if entry.merit() > -math.inf]
    if not scored:
        return None
    worst = min(run.merit or 0 for run in scored[(len(scored) - 1) // 2].runs)
    return abs(math.floor(1000 * worst) / 1000)


def costs_to_reach(entry: Entry, metric: str, target: float) -> tuple[int, dict[str, float]]:
    """How many seeds get there. If all do, their mean costs at the first validation that shows it."""
    sign, found = -1 if metric == "val_loss" else 1, []
    for history in entry.histories:
        steps = [step for step, value in history.get(metric, {}).items() if sign * value >= sign * target]
        found += [{name: history.get(name, {}).get(min(steps), math.nan) for name in COSTS}] if steps else []
    if not found or len(found) < len(entry.runs):  # the mean of the luckier seeds would flatter it
        return len(found), {}
    return len(found), {name: statistics.fmean(own[name] for own in found) for name in COSTS}
