"""Static figures for a paper: a row for each metric and a column for each cost."""

from pathlib import Path

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, NullLocator

from signsvrg.bench.report import palette
from signsvrg.bench.report.comparison import Comparison

_DASHES = ("-", "--", ":", "-.")
_ACCURACIES = (0.01, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.97, 0.98, 0.99, 0.995, 0.999)


def _spread_high_accuracies(plot: Axes, low: float, high: float) -> None:
    """On a linear axis, one poor method would squeeze all the others into a line."""
    plot.set(yscale="logit", ylim=(low - 0.2 * low * (1 - low), high + 0.2 * high * (1 - high)))
    plot.yaxis.set_major_locator(FixedLocator(_ACCURACIES))
    plot.yaxis.set_major_formatter(lambda accuracy, _: f"{100 * accuracy:g}%")
    plot.yaxis.set_minor_locator(NullLocator())


@mpl.rc_context({"font.size": 9, "pdf.fonttype": 42, "axes.formatter.limits": (-4, 4)})
def save_figure(comparison: Comparison, stem: Path) -> None:
    metrics = {name: title for name, title in comparison.metrics.items() if name in palette.COMPARED}
    if not metrics:
        return
    axes = comparison.axes
    figure = Figure(figsize=(3 * len(axes), 2.3 * len(metrics) + 1), layout="constrained")
    grid = figure.subplots(len(metrics), len(axes), sharex="col", sharey="row", squeeze=False)
    lines = {}
    for row, (metric, title) in zip(grid, metrics.items(), strict=True):
        row[0].set(ylabel=title, yscale=palette.scale(metric))
        means = [entry.curves[metric].mean for entry in comparison.entries if metric in entry.curves]
        if metric == "val_accuracy" and all(mean.min() > 0 and mean.max() < 1 for mean in means):
            _spread_high_accuracies(row[0], min(map(min, means)), max(map(max, means)))
        for plot, axis in zip(row, axes, strict=True):
            for entry in comparison.entries:
                if curve := entry.curves.get(metric):
                    colour, dash = entry.colour, _DASHES[entry.line % len(_DASHES)]
                    marker = "." if len(curve.mean) < 15 else ""
                    (lines[entry.label],) = plot.plot(curve.axes[axis], curve.mean, marker + dash, color=colour)
                    plot.fill_between(curve.axes[axis], *curve.band(metric), color=colour, alpha=0.15, linewidth=0)
    for plot, (axis, label) in zip(grid[-1], axes.items(), strict=True):
        plot.set(xlabel=label, xscale=palette.scale(axis))
    labels = [label.replace("$", r"\$") for label in lines]
    figure.legend(lines.values(), labels, loc="outside lower center", ncols=len(axes), frameon=False)
    figure.suptitle(comparison.title, parse_math=False, wrap=True)
    stem.parent.mkdir(exist_ok=True)
    figure.savefig(f"{stem}.png", dpi=150)
    figure.set_layout_engine("none")  # laid out already
    figure.savefig(f"{stem}.pdf")
