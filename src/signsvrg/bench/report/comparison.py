"""Pools runs over seeds and nothing else, and chooses each method's learning rate on validation data."""

import json
import math
import statistics
from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from signsvrg.bench.report import palette
from signsvrg.bench.report.plotted import RATE, Line, Plotted
from signsvrg.bench.report.records import RunRecord

_LR = "optimizer.lr"
_TUNED = (_LR, "outer_lr", "outer_momentum")
_OF_THE_METHOD = (
    *("optimizer", "exchange", "powersgd_rank", "sync_every", "correct_drift", "variance_reduction", "full_batch"),
    *("island_size", "orthogonalize", "overlap_steps", "shard", "topk_density"),
    *(
        "schedule",
        "decay_norms_and_biases",
        "trainer.max_epochs",
        "trainer.max_steps",
        "trainer.accumulate_grad_batches",
    ),
)
# The fingerprint and the rank count say the same as these, wherever the run took place.
_IGNORED = ("seed", *_TUNED, "data.root", "trainer.devices", "trainer.num_nodes")

_DIVERGED = "a seed diverged"

Settings = dict[str, Any]


@dataclass
class Entry:
    """One method at its chosen learning rate."""

    label: str
    optimizer: str
    exchange: str
    lr: float
    runs: list[RunRecord]  # those that finished
    seeds: int  # those that were started
    notes: list[str]
    grid: list[float] = field(default_factory=list)  # the learning rates that were tried
    outer: dict[str, float] = field(default_factory=dict)  # the other settings that were chosen
    by_rate: dict[float, list[float]] = field(default_factory=dict)  # the merits of the seeds that chose
    line: int = 0  # how many earlier entries would have its colour

    @property
    def colour(self) -> str:
        return palette.colour(self.optimizer, self.exchange, self.line)

    def merit(self, seeds: Container[int] = ()) -> float:
        """The mean over these seeds, or else over all. Without validation data it is −∞."""
        runs = [run for run in self.runs if run.settings["seed"] in seeds] or self.runs
        merits: list[Any] = [run.merit for run in runs]
        return -math.inf if not merits or None in merits else statistics.fmean(merits)

    def figure(self, name: str) -> tuple[float | None, float | None]:
        """Mean and standard deviation over the seeds."""
        values: list[Any] = [run.result.get(name) for run in self.runs]
        if not values or None in values:
            return None, None
        return statistics.fmean(values), statistics.stdev(values) if len(values) > 1 else None

    @cached_property
    def histories(self) -> list[dict[str, dict[int, float]]]:
        return [history for run in self.runs if (history := run.history())]

    def curve(self, metric: str) -> Line | None:
        histories = self.histories
        steps = sorted(set.intersection(*(set(history.get(metric, ())) for history in histories))) if histories else []
        tables = {
            name: np.array([[history.get(name, {}).get(step, np.nan) for step in steps] for history in histories])
            for name in (metric, *palette.AXES)
        }
        if not steps or not (metric in palette.COMPARED or tables[metric].any()):
            return None
        return self._line(metric, {axis: tables[axis].mean(axis=0) for axis in palette.AXES}, tables[metric])

    def against_rate(self, metric: str) -> Line | None:
        if len(self.by_rate) < 2:
            return None
        return self._line(metric, {RATE: np.array(list(self.by_rate))}, abs(np.array(list(self.by_rate.values())).T))

    def _line(self, metric: str, axes: dict[str, np.ndarray], by_seed: np.ndarray) -> Line:
        spread = by_seed.std(axis=0, ddof=min(len(by_seed) - 1, 1))
        return Line(self.label, self.colour, self.line, metric, axes, by_seed.mean(axis=0), spread)


@dataclass
class Comparison:
    """The methods that met the same data, model and ranks."""

    title: str
    entries: list[Entry] = field(default_factory=list)

    @property
    def ranked_by_loss(self) -> bool:
        results = [run.result for entry in self.entries for run in entry.runs]
        return bool(results) and not any("test_accuracy" in result for result in results)

    @property
    def judged_by(self) -> str:
        return "val_loss" if self.ranked_by_loss else "val_accuracy"

    @cached_property
    def plotted(self) -> Plotted:
        others = {"val_loss", "val_accuracy"} - {self.judged_by}
        metrics = [metric for metric in palette.COMPARED | palette.INTERNALS if metric not in others]
        lines = [entry.curve(metric) for metric in metrics for entry in self.entries]
        lines += [entry.against_rate(self.judged_by) for entry in self.entries]
        return Plotted(self.title, [line for line in lines if line])


def compare(records: Sequence[RunRecord]) -> list[Comparison]:
    started = [record for record in records if record.settings.get("data_fingerprint")]
    tasks = _group(started, lambda key: key not in _IGNORED and not key.startswith(_OF_THE_METHOD))
    comparisons = []
    for task, runs in tasks:
        named = ("data.name", "model.name")
        peers = [other for other, _ in tasks if all(other[key] == task[key] for key in named)]
        title = f"{task['data.name']}, {task['model.name']}"
        if task["ranks"] > 1:
            title += f", {task['ranks']} ranks with {task['data.partition']} shards"
        comparison = Comparison(title + _differences(task, peers))
        methods = _group(runs, lambda key: key not in _IGNORED and key.startswith(_OF_THE_METHOD))
        for method, method_runs in methods:
            name = method["optimizer_name"]
            siblings = [other for other, _ in methods if _headline(other, task) == _headline(method, task)]
            label = _headline(method, task) + _differences(method, siblings)
            for entry in _choose_lr(label, name, method["exchange"], method_runs):
                taken = [palette.colour(other.optimizer, other.exchange) for other in comparison.entries]
                entry.line = taken.count(entry.colour)
                comparison.entries.append(entry)
        comparison.entries.sort(key=lambda entry: -entry.merit())
        comparisons.append(comparison)
    return comparisons


def _group(records: Iterable[RunRecord], matters: Callable[[str], bool]) -> list[tuple[Settings, list[RunRecord]]]:
    groups = defaultdict(list)
    for record in records:
        groups[json.dumps({key: v for key, v in record.settings.items() if matters(key)}, sort_keys=True)].append(
            record
        )
    return [(json.loads(key), members) for key, members in sorted(groups.items())]


def _headline(method: Settings, task: Settings) -> str:
    parts = [method["optimizer_name"]]
    parts += [method["exchange"]] if task["ranks"] > 1 or method["exchange"] != "allreduce" else []
    parts += [f"{method['sync_every']} local steps"] if "sync_every" in method else []
    parts += [f"islands of {method['island_size']}".replace("of node", "by host")] if "island_size" in method else []
    parts += ["orthogonalized"] if method.get("orthogonalize") else []
    parts += ["corrected"] if method.get("correct_drift") else []
    parts += [f"{batches} batches a step"] if (batches := method.get("trainer.accumulate_grad_batches")) else []
    return ", ".join(parts)


def _differences(own: Settings, peers: list[Settings]) -> str:
    keys = sorted({key for peer in peers for key in peer.keys() | own.keys() if peer.get(key) != own.get(key)})
    return f" ({', '.join(f'{key}={own.get(key)}' for key in keys)})" if keys else ""


def _choose_lr(label: str, optimizer: str, exchange: str, runs: list[RunRecord]) -> list[Entry]:
    candidates = []
    for settings, members in _group(runs, _TUNED.__contains__):
        finished: dict[int, RunRecord] = {}
        for run in members:
            if run.status == "finished" and (first := finished.setdefault(run.settings["seed"], run)) is not run:
                run.status, run.detail = "duplicate", f"The same settings and seed as {first.name}."
        seeds, notes = len({run.settings["seed"] for run in members}), []
        notes += [_DIVERGED] if any(run.status == "diverged" for run in members) else []
        lr = settings.pop(_LR, 0)
        candidates.append(Entry(label, optimizer, exchange, lr, [*finished.values()], seeds, notes, outer=settings))

    scored = [entry for entry in candidates if entry.merit() > -math.inf]
    if not scored:  # test data must not choose, so every learning rate stands
        for entry in candidates:
            entry.label += f", lr {entry.lr}" if len(candidates) > 1 else ""
            entry.notes += [*_outer_notes(entry), "no validation data" if entry.runs else "no run finished"]
        return candidates
    # The surviving seeds of a learning rate that diverges would flatter it.
    scored = [entry for entry in scored if _DIVERGED not in entry.notes] or scored
    # Compared on the same seeds, so that repeating the winner cannot hand its place to one lucky run.
    shared = set.intersection(*({run.settings["seed"] for run in entry.runs} for entry in scored))
    best = max(scored, key=lambda entry: entry.merit(shared))
    grid = best.grid = sorted(entry.lr for entry in candidates if entry.outer == best.outer)
    for entry in sorted(scored, key=lambda entry: entry.lr):
        if entry.outer == best.outer:
            best.by_rate[entry.lr] = [entry.merit({seed}) for seed in sorted(shared)] or [entry.merit()]
    edge = ", at the grid's edge" if best.lr in (grid[0], grid[-1]) else ""
    best.notes += [f"best of {len(grid)} lrs{edge}" if len(grid) > 1 else "one lr tried", *_outer_notes(best)]
    best.notes += [f"{len(candidates)} settings tried"] if len(candidates) > len(grid) else []
    return [best]


def _outer_notes(entry: Entry) -> list[str]:
    return [f"{key} {value:g}" for key, value in entry.outer.items()]
