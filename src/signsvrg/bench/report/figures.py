"""Static figures for a paper: the curves against each cost, and the results against the learning rate."""

from collections.abc import Sequence
from pathlib import Path

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from signsvrg.bench.report import accuracy_axis, palette
from signsvrg.bench.report.plotted import RATE, Line, Plotted

_DASHES = ("-", "--", ":", "-.")


def _draw(plot: Axes, lines: Sequence[Line], axis: str) -> None:
    metric = lines[0].metric
    placed = accuracy_axis.logit if metric == "val_accuracy" else lambda values: values
    for line in lines:
        style = ("." if len(line.mean) < 15 else "") + _DASHES[line.dash % len(_DASHES)]
        plot.plot(line.axes[axis], placed(line.mean), style, color=line.colour, label=line.method.replace("$", r"\$"))
        low, high = map(placed, line.band())
        plot.fill_between(line.axes[axis], low, high, color=line.colour, alpha=0.15, linewidth=0)
    plot.set(xscale=palette.scale(axis), yscale=palette.scale(metric))
    if metric == "val_accuracy":
        limits = accuracy_axis.limits(lines, by_rate=axis == RATE)
        plot.set_yticks(*accuracy_axis.ticks(*limits))
        plot.set_ylim(limits)
    plot.grid(alpha=0.2)


def _save(figure: Figure, title: str, stem: Path, width: float) -> None:
    labelled = {str(line.get_label()): line for plot in figure.axes for line in plot.lines}
    columns = max(int(width / (0.7 + 0.062 * max(map(len, labelled)))), 1)
    figure.set_figheight(figure.get_figheight() + 0.2 * len(labelled) / columns)
    figure.legend(labelled.values(), labelled, loc="outside lower center", ncols=columns, frameon=False)
    figure.suptitle(title, parse_math=False, wrap=True)
    stem.parent.mkdir(exist_ok=True)
    figure.savefig(f"{stem}.png", dpi=150)
    figure.set_layout_engine("none")  # laid out already
    figure.savefig(f"{stem}.pdf")


@mpl.rc_context({"font.size": 9, "pdf.fonttype": 42, "axes.formatter.limits": (-4, 4)})
def save_figures(plotted: Plotted, stem: Path) -> None:
    axes = plotted.axes
    if metrics := {name: title for name, title in plotted.metrics.items() if name in palette.COMPARED}:
        width = max(3 * len(axes), 6)
        figure = Figure(figsize=(width, 2.3 * len(metrics) + 0.7), layout="constrained")
        grid = figure.subplots(len(metrics), len(axes), sharex="col", sharey="row", squeeze=False)
        for row, (metric, title) in zip(grid, metrics.items(), strict=True):
            row[0].set_ylabel(title)
            for plot, axis in zip(row, axes, strict=True):
                _draw(plot, plotted.curves(metric), axis)
        for plot, label in zip(grid[-1], axes.values(), strict=True):
            plot.set_xlabel(label)
        _save(figure, plotted.title, stem, width)
    if lines := plotted.by_rate:
        figure = Figure(figsize=(7, 4), layout="constrained")
        _draw(plot := figure.subplots(), lines, RATE)
        plot.set(xlabel="learning rate", ylabel=palette.COMPARED[lines[0].metric])
        _save(figure, plotted.title, stem.with_name(f"{stem.name}-lr"), 7)
