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
from signsvrg.bench.report.records import RunRecord

_LR = "optimizer.lr"
_OF_THE_METHOD = (
    "optimizer",
    "exchange",
    "powersgd_rank",
    "variance_reduction",
    "full_batch",
    "schedule",
    "trainer.max_epochs",
)
# The fingerprint and the rank count say the same as these, wherever the run took place.
_IGNORED = ("seed", _LR, "data.root", "trainer.devices", "trainer.num_nodes")

Settings = dict[str, Any]


@dataclass
class Curve:
    axes: dict[str, np.ndarray]
    mean: np.ndarray
    spread: np.ndarray  # the standard deviation over seeds

    def band(self, metric: str) -> tuple[np.ndarray, np.ndarray]:
        """Mean ± spread, kept above zero for a logarithmic axis."""
        low = self.mean - self.spread
        return np.maximum(low, self.mean / 10) if metric in palette.LOGARITHMIC else low, self.mean + self.spread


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
    line: int = 0  # tells apart the entries that share a colour

    @property
    def colour(self) -> str:
        return palette.colour(self.optimizer, self.exchange)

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
    def curves(self) -> dict[str, Curve]:
        histories = [history for run in self.runs if (history := run.history())]
        curves = {}
        for metric in (*palette.COMPARED, *palette.INTERNALS) if histories else ():
            steps = sorted(set.intersection(*(set(history.get(metric, ())) for history in histories)))
            tables = {
                name: np.array([[history.get(name, {}).get(step, np.nan) for step in steps] for history in histories])
                for name in (metric, *palette.AXES)
            }
            values = tables[metric]
            if steps and (metric in palette.COMPARED or values.any()):
                axes = {axis: tables[axis].mean(axis=0) for axis in palette.AXES}
                curves[metric] = Curve(axes, values.mean(axis=0), values.std(axis=0, ddof=min(len(values) - 1, 1)))
        return curves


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
    def metrics(self) -> dict[str, str]:
        titles = palette.COMPARED | palette.INTERNALS
        del titles["val_accuracy" if self.ranked_by_loss else "val_loss"]
        return {name: title for name, title in titles.items() if any(name in entry.curves for entry in self.entries)}

    @property
    def axes(self) -> dict[str, str]:
        """Bits are no axis for one process, which sends none."""
        sends = any(entry.figure("bits_sent")[0] for entry in self.entries)
        return {axis: label for axis, label in palette.AXES.items() if sends or axis != "bits_sent"}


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
            siblings = [other for other, _ in methods if other["optimizer_name"] == name]
            if method["exchange"] != "powersgd":  # its rank says nothing about the others
                siblings = [other | {"powersgd_rank": None} for other in siblings]
            exchange = f", {method['exchange']}" if task["ranks"] > 1 or method["exchange"] != "allreduce" else ""
            label = name + exchange + _differences(method, siblings, but="exchange")
            for entry in _choose_lr(label, name, method["exchange"], method_runs):
                entry.line = sum(other.colour == entry.colour for other in comparison.entries)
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


def _differences(own: Settings, peers: list[Settings], but: str = "") -> str:
    keys = sorted({key for peer in peers for key in peer.keys() | own.keys() if peer.get(key) != own.get(key)} - {but})
    return f" ({', '.join(f'{key}={own.get(key)}' for key in keys)})" if keys else ""


def _choose_lr(label: str, optimizer: str, exchange: str, runs: list[RunRecord]) -> list[Entry]:
    candidates, diverging = [], set()
    for settings, members in _group(runs, _LR.__eq__):
        finished: dict[int, RunRecord] = {}
        for run in members:
            if run.status == "finished" and (first := finished.setdefault(run.settings["seed"], run)) is not run:
                run.status, run.detail = "duplicate", f"The same settings and seed as {first.name}."
        seeds = len({run.settings["seed"] for run in members})
        candidates.append(Entry(label, optimizer, exchange, settings.get(_LR, 0), [*finished.values()], seeds, []))
        if any(run.status == "diverged" for run in members):
            diverging.add(candidates[-1].lr)
            candidates[-1].notes.append("a seed diverged")

    scored = [entry for entry in candidates if entry.merit() > -math.inf]
    if not scored:  # test data must not choose, so every learning rate stands
        for entry in candidates:
            entry.label += f", lr {entry.lr}" if len(candidates) > 1 else ""
            entry.notes.append("no validation data" if entry.runs else "no run finished")
        return candidates
    # The surviving seeds of a learning rate that diverges would flatter it.
    scored = [entry for entry in scored if entry.lr not in diverging] or scored
    # Compared on the same seeds, so that repeating the winner cannot hand its place to one lucky run.
    shared = set.intersection(*({run.settings["seed"] for run in entry.runs} for entry in scored))
    best = max(scored, key=lambda entry: entry.merit(shared))
    grid = best.grid = sorted(entry.lr for entry in candidates)
    if len(grid) == 1:
        best.notes.append("one lr tried")
    else:
        best.notes.append(
            f"best of {len(grid)} lrs" + (", at the grid's edge" if best.lr in (grid[0], grid[-1]) else "")
        )
    return [best]
