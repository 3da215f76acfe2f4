"""Static figures for a paper: an overview of the curves, and single panels at a column's width."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from signsvrg.bench import UsageError
from signsvrg.bench.report import palette
from signsvrg.bench.report.plotted import RATE, SNAPSHOTS, Line, Plotted, scale_of

# An axis on which close accuracies can be told apart: logit.

_EDGE = 1e-4
_LADDER = [
    percent / 100 for percent in (1, 5, 10, 20, 30, 40, 50, 60, 70, 80, 85, 90, 93, 95, 96, 97, 98, 99, 99.5, 99.9)
]


def logit(accuracy: np.ndarray | Sequence[float]) -> np.ndarray:
    accuracy = np.clip(accuracy, _EDGE, 1 - _EDGE)
    return np.log(accuracy / (1 - accuracy))


def accuracy_limits(lines: Sequence[Line]) -> tuple[float, float]:
    """In logits."""
    low, high = logit([min(line.mean.min() for line in lines), max(max(line.mean + line.spread) for line in lines)])
    margin = max(0.05 * (high - low), 0.03)
    return low - margin, high + margin


def accuracy_ticks(low: float, high: float) -> tuple[np.ndarray, list[str]]:
    least, most = 1 / (1 + np.exp([-low, -high]))
    values = [each for each in _LADDER if least <= each <= most]
    if len(values) < 4:
        values = [each for each in MaxNLocator(5).tick_values(least, most) if least <= each <= most]
    kept = values[:1]
    for value in values[1:]:
        kept += [value] if np.ptp(logit([kept[-1], value])) > (high - low) / 12 else []
    return logit(kept), [f"{100 * value:.4g}%" for value in kept]


# Static figures for a paper: an overview of the curves, and single panels at a column's width.

COLUMN_INCHES = 3.25  # of a paper in two columns, such as ICML's
Panel = tuple[str, str]  # a metric, and its axis

_DASHES = ("-", "--", ":", "-.")
_MARKERS = "os^Dv<>Ph"  # for print without colour
_AXES = palette.AXES | {RATE: "learning rate", "step": "steps"}
_STYLE: Any = {"pdf.fonttype": 42, "axes.formatter.limits": (-4, 4), "axes.formatter.use_mathtext": True}


def _draw(plot: Axes, plotted: Plotted, metric: str, axis: str) -> None:
    lines, methods = _lines(plotted, metric, axis), list(dict.fromkeys(line.method for line in plotted.lines))
    if not lines:
        return
    scale = scale_of(lines)
    placed = logit if metric == "val_accuracy" else lambda values: values
    for line in lines:
        style = _MARKERS[methods.index(line.method) % len(_MARKERS)] + _DASHES[line.dash % len(_DASHES)]
        look: dict[str, Any] = {
            "color": line.colour,
            "linewidth": 1.2,
            "markersize": 3,
            "markevery": -(-len(line.mean) // 12),
        }
        plot.plot(line.axes[axis], placed(line.mean), style, label=line.method.replace("$", r"\$"), **look)
        low, high = map(placed, line.band(scale))
        plot.fill_between(line.axes[axis], low, high, color=line.colour, alpha=0.15, linewidth=0)
    plot.set(xscale=palette.scale(axis), yscale=scale)
    if metric == "val_accuracy":
        limits = accuracy_limits(lines)
        plot.set_yticks(*accuracy_ticks(*limits))
        plot.set_ylim(limits)
    if axis == "step":
        plot.margins(y=0.08 + 0.06 * len(plotted.curves(SNAPSHOTS)))  # room for their marks
    if metric == "variance_ratio":
        plot.set_ylim(bottom=0)
        plot.axhline(1, color="grey", linewidth=0.6)
    for row, line in enumerate(plotted.curves(SNAPSHOTS) if axis == "step" else ()):
        heights, look = [0.97 - 0.06 * row] * len(line.mean), {"color": line.colour, "markersize": 4}
        label = "snapshot" if row == 0 else None
        plot.plot(
            line.axes[axis],
            heights,
            "v",
            markerfacecolor="white",
            transform=plot.get_xaxis_transform(),
            label=label,
            **look,
        )
    plot.grid(alpha=0.2)


def _lines(plotted: Plotted, metric: str, axis: str) -> list[Line]:
    lines = [line for line in plotted.lines if line.metric == metric and axis in line.axes]
    return lines if axis in (RATE, "step", *plotted.axes) else []


def _save(figure: Figure, title: str | None, stem: Path) -> None:
    labelled = {str(line.get_label()): line for plot in figure.axes for line in plot.lines}
    labelled = {label: line for label, line in labelled.items() if not label.startswith("_child")}
    width = figure.get_figwidth()
    columns = max(int(width / (0.55 + 0.0068 * mpl.rcParams["font.size"] * max(map(len, labelled)))), 1)
    figure.set_figheight(figure.get_figheight() + 0.2 * len(labelled) / columns)
    figure.legend(labelled.values(), labelled, loc="outside lower center", ncols=columns, frameon=False)
    if title:
        figure.suptitle(title, parse_math=False, wrap=True)
    stem.parent.mkdir(exist_ok=True)
    figure.savefig(f"{stem}.png", dpi=150 if title else 300)
    figure.set_layout_engine("none")  # laid out already
    figure.savefig(f"{stem}.pdf")


def save_figures(plotted: Plotted, stem: Path, panels: Sequence[Panel] = (), inches: float = COLUMN_INCHES) -> None:
    """Without `panels`: what the methods are judged by against its cost, and the variance ratio if it was measured."""
    with mpl.rc_context(_STYLE | {"font.size": 9}):
        _save_overviews(plotted, stem)
    usual = [(metric, "gradient_evaluations") for metric in ("val_accuracy", "val_loss")] + [("variance_ratio", "step")]
    if plotted.minimizes:
        usual = [(metric, axis) for metric in palette.MINIMIZED for axis in palette.MINIMIZED_AXES]
    for metric, axis in panels or usual:
        if _lines(plotted, metric, axis):
            with mpl.rc_context(_STYLE | {"font.size": 8}):
                figure = Figure(figsize=(inches, 0.72 * inches), layout="constrained")
                _draw(plot := figure.subplots(), plotted, metric, axis)
                plot.set_xlabel(_AXES[axis])
                plot.set_ylabel(palette.title(metric), parse_math=False)
                _save(figure, None, stem.with_name(stem.name + _panel_name(metric, axis)))


def _panel_name(metric: str, axis: str) -> str:
    return "-" + re.sub(r"\W", "-", metric)[:80] + f"-by-{axis}"


def require_panels(everything: Sequence[Plotted], panels: Sequence[Panel]) -> None:
    metrics = dict.fromkeys(line.metric for plotted in everything for line in plotted.lines if line.metric != SNAPSHOTS)
    drawable = [(m, a) for m in metrics for a in _AXES if any(_lines(plotted, m, a) for plotted in everything)]
    for metric, axis in panels:
        if (metric, axis) not in drawable:
            raise UsageError(
                f"These runs have no panel {metric}:{axis}. Name a column of their metrics.csv and an axis, as in: "
                f"{', '.join(map(':'.join, drawable))}."
            )


def file_name(number: int, title: str) -> str:
    return f"{number}-" + re.sub(r"\W+", "-", title).strip("-")[:80]


def remove_figures(folder: Path) -> None:
    """Those of an earlier report, which are known by their tables. A user's own files stay."""
    for table in folder.glob("[0-9]*-*.csv"):
        with suppress(UsageError, ValueError):
            if table.stem == file_name(int(table.stem.partition("-")[0]), (plotted := Plotted.from_csv(table)).title):
                metrics = palette.TITLES | plotted.metrics
                endings = ["", "-lr", "-diagnosis", *(_panel_name(m, axis) for m in metrics for axis in _AXES)]
                for name in (f"{table.stem}{ending}.{kind}" for ending in endings for kind in ("png", "pdf")):
                    (folder / name).unlink(missing_ok=True)
                table.unlink()


def _save_overviews(plotted: Plotted, stem: Path) -> None:
    axes = plotted.main_axes
    if metrics := {name: title for name, title in plotted.metrics.items() if name not in palette.INTERNALS}:
        width = max(3 * len(axes), 8 if plotted.minimizes else 6)
        figure = Figure(figsize=(width, 2.3 * len(metrics) + 0.7), layout="constrained")
        grid = figure.subplots(len(metrics), len(axes), sharex="col", sharey="row", squeeze=False)
        for row, (metric, title) in zip(grid, metrics.items(), strict=True):
            row[0].set_ylabel(title, parse_math=False)
            for plot, axis in zip(row, axes, strict=True):
                _draw(plot, plotted, metric, axis)
        for plot, label in zip(grid[-1], axes.values(), strict=True):
            plot.set_xlabel(label)
        _save(figure, plotted.title, stem)
    if lines := plotted.by_rate:
        figure = Figure(figsize=(7, 4), layout="constrained")
        _draw(plot := figure.subplots(), plotted, lines[0].metric, RATE)
        plot.set(xlabel="learning rate", ylabel=palette.title(lines[0].metric))
        _save(figure, plotted.title, stem.with_name(f"{stem.name}-lr"))
    if metrics := plotted.diagnosed:
        figure = Figure(figsize=(7, 2 * len(metrics) + 0.7), layout="constrained")
        plots = figure.subplots(len(metrics), sharex=True, squeeze=False)[:, 0]
        for plot, (metric, title) in zip(plots, metrics.items(), strict=True):
            _draw(plot, plotted, metric, "step")
            plot.set_ylabel(title)
        plots[-1].set_xlabel(_AXES["step"])
        _save(figure, plotted.title, stem.with_name(f"{stem.name}-diagnosis"))
