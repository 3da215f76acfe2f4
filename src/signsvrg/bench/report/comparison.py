"""Pools runs over seeds and nothing else, and chooses each method's settings without looking at test data."""

import json
import math
import statistics
from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, get_args

import numpy as np
import pandas as pd

from signsvrg.bench import UsageError
from signsvrg.bench.provenance import Code, changes
from signsvrg.bench.report import palette
from signsvrg.bench.report.plotted import RATE, SNAPSHOTS, Line, Plotted, read_csv
from signsvrg.bench.runs import RunFolder, recorded_settings
from signsvrg.bench.schema import Criterion
from signsvrg.files import files_under

CRITERIA = get_args(Criterion)
OBJECTIVE, GAP = "objective_value", "objective_gap"
CLOSE = 1e-8  # above the least. Methods that get this close are ranked by the passes that it took them.

# Finds a sweep's runs, and how each of them ended.


@dataclass
class RunRecord:
    name: str
    folder: RunFolder
    status: str  # finished, diverged, failed, unfinished, unreadable or duplicate
    detail: str = ""
    settings: dict[str, Any] = field(default_factory=dict)
    result: dict[str, Any] = field(default_factory=dict)
    code: list[Code] = field(default_factory=list)  # that trained it, as far as it was recorded
    minimizes: bool = False  # its config has objective=objective_value

    @property
    def merit(self) -> float | None:
        return merit_of(self.result)

    def score(self, criterion: str | None) -> float | None:
        """A figure of its result, with the sign that makes more better. Without a `criterion`, its merit."""
        if criterion is None:
            return self.merit
        if (value := self.result.get(criterion)) is None or criterion.endswith("accuracy"):
            return value
        return -max(value, CLOSE) if criterion == GAP else -value

    @cached_property
    def history(self) -> pd.DataFrame:
        """metrics.csv, with one row for each step. What was measured only at the end is the last step's."""
        try:
            rows = read_csv(self.folder.history, dtype=float).replace([-math.inf, math.inf], math.nan)
            steps = rows.groupby(rows["step"].astype(int).to_numpy()).last()
        except (OSError, ValueError, KeyError) as error:
            self.detail = f"Left out of the curves: cannot read metrics.csv ({error!r})"
            return pd.DataFrame()
        if (last := self.result.get("steps")) in steps.index:
            final = {name: self.result.get(name) for name in (*palette.COMPARED, *palette.MINIMIZED, OBJECTIVE)}
            steps = steps.combine_first(pd.DataFrame(final, index=[last], dtype=float))
        return steps.dropna(axis=1, how="all")

    def first_row_within(self, metric: str, target: float) -> pd.Series | None:
        """The first at which the metric is at least as good as the target."""
        sign = 1 if metric.endswith("accuracy") else -1
        rows = (
            self.history[sign * self.history[metric] >= sign * target] if metric in self.history else self.history[:0]
        )
        return rows.iloc[0] if len(rows) else None


def merit_of(result: dict[str, Any]) -> float | None:
    """What runs are ranked by: validation accuracy, or for a task without it the negated validation loss."""
    accuracy, loss = result.get("val_accuracy"), result.get("val_loss")
    return -loss if accuracy is None and loss is not None else accuracy


def find_runs(sweep: Path) -> list[RunRecord]:
    folders = sorted(
        {file.parent for file in files_under(sweep) if file.name in ("run.json", "result.json")}
        if sweep.is_dir()
        else ()
    )
    if not folders:
        raise UsageError(f"There are no runs under {sweep}. Name a sweep's folder, such as sweeps/mnist.")
    return [_read(str(path.relative_to(sweep)), RunFolder(path)) for path in folders]


def _read(name: str, folder: RunFolder) -> RunRecord:
    try:
        run = folder.read("run")
        if run is None:
            return RunRecord(name, folder, "unreadable", "It has no run.json.")
        settings = recorded_settings(run)
        if result := folder.finished_result(run["config"]):
            minimizes = run["config"].get("objective") == OBJECTIVE
            return RunRecord(name, folder, "finished", "", settings, result, run["code"], minimizes)
        if failure := folder.read("failure"):
            return RunRecord(name, folder, failure["status"], failure["error"], settings)
    except (UsageError, KeyError) as error:
        return RunRecord(name, folder, "unreadable", str(error))
    return RunRecord(name, folder, "unfinished", "Still running, or stopped. Launch it again to resume.", settings)


# Pools runs over seeds and nothing else, and chooses each method's settings without looking at test data.

_LR = "optimizer.lr"
_TUNED = (_LR, "outer_lr", "outer_momentum")
_OF_THE_METHOD = (
    *("optimizer", "exchange", "powersgd_rank", "sync_every", "correct_drift", "variance_reduction", "full_batch"),
    *("island_size", "orthogonalize", "overlap_steps", "shard", "topk_density", "keep_rounds"),
    *(
        "schedule",
        "decay_norms_and_biases",
        "vector_lr_scale",
        "max_gradient_evaluations",
        "max_passes",
        "fixed_batches",
        "sets_own_step",
        "trainer.max_epochs",
        "trainer.max_steps",
        "trainer.accumulate_grad_batches",
    ),
)
# The fingerprint and the rank count say the same as these, wherever the run took place.
_IGNORED = ("data.root", "trainer.devices", "trainer.num_nodes")
_DIAGNOSING = "variance_reduction.diagnose_every"
_NEVER_TUNED: tuple[str, ...] = (
    "seed",
    "optimizer_name",
    "exchange",
    "data.name",
    "model.name",
    "data.partition",
    "ranks",
)
_NEVER_TUNED += ("data_fingerprint", "content", "code", "optimizer.code")

_DIVERGED = "a seed diverged"
_HASTE = "passes_until_close"

Settings = dict[str, Any]


@dataclass(frozen=True)
class Selection:
    """How each method's settings are chosen, and what it is called."""

    tuned: Sequence[str] = ()  # keys to choose over, besides the learning rate and the outer step's
    criterion: str | None = None  # a key of result.json; None is validation accuracy, or for text validation loss
    names: Mapping[str, str] = field(default_factory=dict)  # for display, by a method's label or optimizer
    least: float | None = None  # of the objective, if it is known
    metrics: Sequence[str] = ()  # logged figures to draw, besides the usual ones

    def completed_for(self, records: Sequence[RunRecord]) -> "Selection":
        """Runs that are meant to minimize their objective are judged by its distance from the least value."""
        finished = [record for record in records if record.result]
        is_meant = self.least is not None or (finished and all(record.minimizes for record in finished))
        return (
            replace(self, criterion=GAP) if self.criterion == OBJECTIVE or (is_meant and not self.criterion) else self
        )

    def check(self, records: Sequence[RunRecord]) -> None:
        if self.criterion not in (None, *CRITERIA):
            raise UsageError(f"Cannot choose by {self.criterion}. Use one of: {', '.join(CRITERIA)}.")
        keys = {key for record in records for key in record.settings} - set(_NEVER_TUNED)
        for key in self.tuned:
            if key not in keys:
                varied = [key for key in sorted(keys) if len({repr(run.settings.get(key)) for run in records}) > 1]
                raise UsageError(f"Cannot tune {key}. The settings that differ between runs: {', '.join(varied)}.")

    def is_tuned(self, key: str) -> bool:
        return key in _TUNED or key in self.tuned

    def tells_apart(self, key: str) -> bool:
        return key not in ("seed", _DIAGNOSING, *_IGNORED) and not self.is_tuned(key)

    def name(self, label: str, optimizer: str) -> str:
        return self.names.get(label) or self.names.get(optimizer, optimizer) + label.removeprefix(optimizer)


@dataclass
class Entry:
    """One method at its chosen settings."""

    label: str
    optimizer: str
    exchange: str
    lr: float  # 0 for a method that has none
    runs: list[RunRecord]  # those that finished
    seeds: int  # those that were started
    notes: list[str]
    grid: list[float] = field(default_factory=list)  # the learning rates that were tried
    outer: Settings = field(default_factory=dict)  # the other settings that were chosen
    by_rate: dict[float, list[float]] = field(default_factory=dict)  # the merits of the seeds that chose
    style: tuple[str, int] = ("#000000", 0)  # its colour and the number of its dash

    def merit(self, seeds: Container[int] = (), criterion: str | None = None) -> float:
        """The mean over these seeds, or else over all. Without that figure, as without validation data, it is −∞."""
        runs = [run for run in self.runs if run.settings["seed"] in seeds] or self.runs
        merits: list[Any] = [run.score(criterion) for run in runs]
        return -math.inf if not merits or None in merits else statistics.fmean(merits)

    def figure(self, name: str) -> tuple[float | None, float | None]:
        """Mean and standard deviation over the seeds."""
        values: list[Any] = [run.result.get(name) for run in self.runs]
        if not values or None in values:
            return None, None
        return statistics.fmean(values), statistics.stdev(values) if len(values) > 1 else None

    @property
    def histories(self) -> list[pd.DataFrame]:
        return [run.history for run in self.runs if len(run.history)]

    def curve(self, metric: str) -> Line | None:
        """At the steps that all seeds have. One that ends sooner than the others counts with its last row."""
        if not self.histories or not all(metric in history for history in self.histories):
            return None
        names = list(dict.fromkeys([metric, *palette.AXES]))
        seeds = [history.reindex(columns=names).dropna(subset=metric) for history in self.histories]
        steps = np.unique(np.concatenate([seed.index for seed in seeds]))
        steps = steps[np.all([np.isin(steps, seed.index) | (steps > seed.index[-1]) for seed in seeds], axis=0)]
        tables = np.stack([seed.reindex(steps, method="ffill") for seed in seeds]).transpose(2, 0, 1)
        if metric in palette.INTERNALS and not tables[0].any():
            return None
        return self._line(metric, {axis: tables[names.index(axis)].mean(axis=0) for axis in palette.AXES}, tables[0])

    def diagnosis(self) -> list[Line]:
        """Of one seed, since each takes its snapshots at other steps."""
        history = next((each for each in self.histories if palette.DIAGNOSED.keys() & set(each)), pd.DataFrame())
        found = {name: history[name].dropna() for name in palette.DIAGNOSED if name in history}
        if "snapshots" in history:
            counts = history["snapshots"].dropna()
            found[SNAPSHOTS] = counts[counts > counts.shift(fill_value=0)]
        # A row follows its step, and both the snapshot and the diagnosis come before it.
        return [
            self._line(metric, {"step": values.index.to_numpy() - 1.0}, values.to_numpy()[None])
            for metric, values in found.items()
            if len(values)
        ]

    def against_rate(self, metric: str) -> Line | None:
        if len(self.by_rate) < 2:
            return None
        return self._line(metric, {RATE: np.array(list(self.by_rate))}, abs(np.array(list(self.by_rate.values())).T))

    def _line(self, metric: str, axes: dict[str, np.ndarray], by_seed: np.ndarray) -> Line:
        spread = by_seed.std(axis=0, ddof=min(len(by_seed) - 1, 1))
        return Line(self.label, *self.style, metric, axes, by_seed.mean(axis=0), spread)


@dataclass
class Comparison:
    """The methods that met the same data, model and ranks."""

    title: str
    metrics: Sequence[str] = ()  # logged figures to draw, besides the usual ones
    entries: list[Entry] = field(default_factory=list)
    least: float | None = None  # of the objective, if the methods are judged by how close they come to it
    source_of_least: str = ""  # a sentence

    @property
    def judged_by(self) -> str:
        results = [run.result for entry in self.entries for run in entry.runs]
        has_accuracy = not results or any({"val_accuracy", "test_accuracy"} & result.keys() for result in results)
        return GAP if self.least is not None else "val_accuracy" if has_accuracy else "val_loss"

    @cached_property
    def plotted(self) -> Plotted:
        others = {"val_loss", "val_accuracy"} - {self.judged_by}
        usual = [metric for metric in palette.COMPARED | palette.INTERNALS if metric not in others]
        metrics = dict.fromkeys([*(palette.MINIMIZED if self.least is not None else usual), *self.metrics])
        lines = [entry.curve(name) for name in metrics if name not in palette.DIAGNOSED for entry in self.entries]
        lines += [entry.against_rate(self.judged_by) for entry in self.entries]
        lines += [line for entry in self.entries for line in entry.diagnosis()]
        plotted = Plotted(self.title, [line for line in lines if line])
        # A logarithmic axis has no zero, and a plunge to some tiny number would flatter the run that set the least.
        gaps = np.concatenate([[0.0], *(line.mean for line in plotted.curves(GAP))])
        for line in plotted.curves(GAP):
            line.mean = line.mean.clip(min=gaps[gaps > 0].min(initial=1))
        return plotted

    def measure_from_least(self, runs: Sequence[RunRecord], given: float | None) -> None:
        """Gives the runs, and the rows of their histories, their objective's distance from its least value."""
        runs = [run for run in runs if OBJECTIVE in run.result]
        if not runs:
            return
        found = min(min([run.result[OBJECTIVE], *run.history.get(OBJECTIVE, pd.Series()).dropna()]) for run in runs)
        if given is not None and given - found > 1e-6 * abs(given):
            raise UsageError(f"A run of {self.title} has reached {found!r}, which is below --least. Check that value.")
        self.least = least = found if given is None else given
        how = "is the lowest that any run has logged"
        if not any(run.result.get("converged") and run.result[OBJECTIVE] - least <= CLOSE for run in runs):
            how += ". No solver has converged there, so the true least may be lower, and the gaps larger"
        self.source_of_least = f"The objective's least value, {least:.15g}, {how if given is None else 'was given'}."
        for run in runs:
            run.result[GAP] = max(run.result[OBJECTIVE] - least, 0)
            if OBJECTIVE in run.history:
                run.history[GAP] = (run.history[OBJECTIVE] - least).clip(lower=0)
            if (row := run.first_row_within(GAP, CLOSE)) is not None:
                run.result[_HASTE] = row.get("passes")


def compare(records: Sequence[RunRecord], selection: Selection | None = None) -> list[Comparison]:
    selection = selection or Selection()
    selection.check(records)
    selection = selection.completed_for(records)
    started = [record for record in records if record.settings.get("data_fingerprint")]
    contents = {
        (run.settings["data_fingerprint"], run.settings["content"]) for run in started if run.settings["content"]
    }
    for run in started:
        if selection.criterion == GAP and (decay := run.settings.get("optimizer.weight_decay")):
            run.settings["decay"] = f"{decay} in {run.settings['optimizer_name']}"  # it may be part of the objective
        # An older run has only the fingerprint of a sample, which is enough where that fits one content.
        fitting = [content for sampled, content in contents if sampled == run.settings["data_fingerprint"]]
        if run.settings["content"] is None and len(fitting) == 1:
            run.settings["content"] = fitting[0]
    tasks = _group(started, lambda key: selection.tells_apart(key) and not key.startswith(_OF_THE_METHOD))
    if selection.least is not None and len(tasks) > 1:
        raise UsageError(f"--least is for one problem, and these runs are of {len(tasks)}. Put each in its own folder.")
    comparisons, labels = [], set[str]()
    for task, runs in tasks:
        named = ("data.name", "model.name")
        peers = [other for other, _ in tasks if all(other[key] == task[key] for key in named)]
        title = f"{task['data.name']}, {task['model.name']}"
        if task["ranks"] > 1:
            title += f", {task['ranks']} ranks with {task.get('data.partition', 'iid')} shards"
        comparison = Comparison(title + _differences(task, peers), selection.metrics)
        if selection.criterion == GAP:
            comparison.measure_from_least(runs, selection.least)
        methods = _group(runs, lambda key: selection.tells_apart(key) and key.startswith(_OF_THE_METHOD))
        for method, method_runs in methods:
            name = method["optimizer_name"]
            siblings = [other for other, _ in methods if _headline(other, task) == _headline(method, task)]
            label = _headline(method, task) + _differences(method, siblings)
            labels.update((name, label))
            for entry in _choose(selection.name(label, name), name, method["exchange"], method_runs, selection):
                entry.style = palette.style(name, entry.exchange, [other.style for other in comparison.entries])
                comparison.entries.append(entry)
        if len({entry.label for entry in comparison.entries}) < len(comparison.entries) and selection.names:
            raise UsageError(f"Two methods of {comparison.title} would have the same name. Give each its own.")
        comparison.entries.sort(key=lambda entry: (-entry.merit((), selection.criterion), -entry.merit((), _HASTE)))
        comparisons.append(comparison)
    if unknown := sorted(selection.names.keys() - labels):
        raise UsageError(f"No method is called {unknown[0]}. There are: {'; '.join(sorted(labels))}.")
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


def _choose(label: str, optimizer: str, exchange: str, runs: list[RunRecord], selection: Selection) -> list[Entry]:
    candidates = []
    for settings, members in _group(runs, selection.is_tuned):
        finished: dict[int, RunRecord] = {}
        for run in sorted(members, key=lambda run: _DIAGNOSING not in run.settings):  # of equal runs, it shows more
            if run.status == "finished" and (first := finished.setdefault(run.settings["seed"], run)) is not run:
                is_meant = run.settings.get(_DIAGNOSING) != first.settings.get(_DIAGNOSING)
                run.status, run.detail = "duplicate", "" if is_meant else f"The same settings and seed as {first.name}."
        seeds, notes = len({run.settings["seed"] for run in members}), []
        notes += [_DIVERGED] if any(run.status == "diverged" for run in members) else []
        lr, by_seed = settings.pop(_LR, 0), [finished[seed] for seed in sorted(finished)]
        candidates.append(Entry(label, optimizer, exchange, lr, by_seed, seeds, notes, outer=settings))

    criterion = selection.criterion
    scored = [entry for entry in candidates if entry.merit(criterion=criterion) > -math.inf]
    if not scored:  # test data must not choose, so every setting stands
        for entry in candidates:
            entry.label += f", lr {entry.lr}" if len(candidates) > 1 else ""
            lacking = f"no {criterion or 'validation data'}"
            entry.notes += [*_chosen_notes(entry), lacking if entry.runs else "no run finished"]
        return candidates
    # The surviving seeds of a learning rate that diverges would flatter it.
    scored = [entry for entry in scored if _DIVERGED not in entry.notes] or scored
    # Compared on the same seeds, so that repeating the winner cannot hand its place to one lucky run.
    shared = set.intersection(*({run.settings["seed"] for run in entry.runs} for entry in scored))
    top = max(entry.merit(shared, criterion) for entry in scored)
    tied = [entry for entry in scored if math.isclose(entry.merit(shared, criterion), top, rel_tol=1e-9)]
    best = max(tied, key=lambda entry: entry.merit(shared, _HASTE if criterion == GAP else "val_loss"))
    shown = GAP if criterion == GAP else None
    grid = best.grid = sorted(entry.lr for entry in candidates if entry.outer == best.outer)
    for entry in sorted(scored, key=lambda entry: entry.lr):
        if entry.outer == best.outer and (overall := entry.merit((), shown)) > -math.inf:
            best.by_rate[entry.lr] = [entry.merit({seed}, shown) for seed in sorted(shared)] or [overall]

    def edge(value_of: Callable[[Entry], Any], tried: Sequence[Any]) -> str:
        values = {value for value in tried if isinstance(value, int | float) and not isinstance(value, bool)}
        ends = (min(values), max(values)) if len(values) > 1 else ()
        if value_of(best) in ends:
            return ", at the grid's edge"
        return next((f", tied with {value_of(e):g} at the grid's edge" for e in tied if value_of(e) in ends), "")

    if len(grid) > 1:
        best.notes.append(f"best of {len(grid)} lrs{edge(lambda entry: entry.lr, grid)}")
    else:
        best.notes.append("sets its own step" if runs[0].settings.get("sets_own_step") else "one lr tried")
    for key, note in zip(best.outer, _chosen_notes(best), strict=True):
        tried = [entry.outer.get(key) for entry in candidates] if key in selection.tuned else []
        best.notes.append(note + edge(partial(_chosen, key), tried))
    best.notes += [f"{len(candidates)} settings tried"] if len(candidates) > len(grid) else []
    codes = [code for entry in candidates for run in entry.runs for code in run.code]
    best.notes += dict.fromkeys(f"between its runs, {change}" for code in codes for change in changes(codes[0], code))
    return [best]


def _chosen(key: str, entry: Entry) -> Any:
    return entry.outer.get(key)


def _chosen_notes(entry: Entry) -> list[str]:
    return [f"{key} {value:g}" if isinstance(value, float) else f"{key} {value}" for key, value in entry.outer.items()]


# What it costs each method to reach a target.

COSTS = {
    "step": "steps",
    "passes": "passes",
    "gradient_evaluations": "gradient evaluations",
    "bits_sent": "bits sent",
    "seconds": "seconds",
    "link_bits_sent": "bits on the link",
    "run_seconds": "seconds of the whole run",
}


def choose_target(comparison: Comparison, asked: float | None) -> float | None:
    """Unless asked: what the middle method's worst seed ends at, rounded to the easier side."""
    metric = comparison.judged_by
    if asked is not None:
        if not 0 < asked <= (1 if metric == "val_accuracy" else math.inf):
            raise UsageError(f"Invalid target: {asked}. Use an accuracy from 0 to 1, a loss, or a gap above zero.")
        return asked
    scored = [entry for entry in comparison.entries if entry.merit((), metric) > -math.inf]
    if not scored:
        return None
    worst = min(run.score(metric) or 0 for run in scored[(len(scored) - 1) // 2].runs)
    return 10.0 ** math.ceil(math.log10(-worst)) if metric == GAP else abs(math.floor(1000 * worst) / 1000)


def costs_to_reach(entry: Entry, metric: str, target: float) -> tuple[int, dict[str, float]]:
    """How many seeds get there. If all do, their mean costs at the first measurement that shows it."""
    found = [row for run in entry.runs if (row := run.first_row_within(metric, target)) is not None]
    if not found or len(found) < len(entry.runs):  # the mean of the luckier seeds would flatter it
        return len(found), {}
    return len(found), pd.DataFrame(found).reindex(columns=list(COSTS)).mean(skipna=False).to_dict()
