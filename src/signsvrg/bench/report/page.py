"""report.html: one file, with Plotly inside it."""

from collections.abc import Sequence
from html import escape
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go
from plotly.offline import get_plotlyjs
from plotly.subplots import make_subplots

from signsvrg.bench.report import figures, palette, tables
from signsvrg.bench.report.comparison import Comparison
from signsvrg.bench.report.plotted import RATE, SNAPSHOTS, Line, Plotted, scale_of

_DASHES = ("solid", "dash", "dot", "dashdot")
_COLUMNS = 3
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; margin: 2em auto; max-width: 1400px; padding: 0 1em; color: #222 }
h2 { margin-top: 2em }
.table { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 14px }
th, td { padding: .3em .5em; text-align: left; border-bottom: 1px solid #ddd }
.leaderboard td:nth-child(n+3) { white-space: nowrap }
.leaderboard td:nth-child(-n+2) { min-width: 9em }
"""


def _table(table: pd.DataFrame, kind: str) -> str:
    with pd.option_context("display.max_colwidth", None):
        return f'<div class="table">{table.to_html(index=False, border=0, classes=kind, justify="left")}</div>'


def _leaderboard(comparison: Comparison) -> str:
    """The notes come second. In the last column, a narrow window would hide their warnings."""
    table = tables.leaderboard(comparison)
    table.insert(1, "notes", table.pop("notes"))
    return _table(table, "leaderboard") + f"<p>{escape(comparison.source_of_least)}</p>"


def _add_lines(figure: go.Figure, lines: Sequence[Line], axis: str, listed: set[str], **place: Any) -> None:
    """Two traces for each: its band, and itself."""
    metric, scale = lines[0].metric, scale_of(lines)
    placed = figures.logit if metric == "val_accuracy" else np.asarray
    figure.update_yaxes(type=scale, minorloglabels="complete", exponentformat="power", **place)
    if metric == "val_accuracy":
        limits = figures.accuracy_limits(lines)
        values, texts = figures.accuracy_ticks(*limits)
        figure.update_yaxes(range=limits, tickvals=values, ticktext=texts, zeroline=False, **place)
    for line in lines:
        name, (low, high), x = escape(line.method, quote=False), line.band(scale), line.axes[axis]
        shared = {"name": name, "legendgroup": name}
        band = {"fill": "toself", "fillcolor": line.colour, "opacity": 0.15, "mode": "none", "hoverinfo": "skip"}
        edge = {"x": np.r_[x, x[::-1]], "y": placed(np.r_[high, low[::-1]])}
        figure.add_trace(go.Scatter(showlegend=False, **edge, **band, **shared), **place)
        style = {
            "line": {"color": line.colour, "dash": _DASHES[line.dash % len(_DASHES)]},
            "mode": "lines+markers" if len(x) < 15 else "lines",
            "hovertemplate": "%{x}: %{customdata:.4g}",
        }
        shown = name not in listed
        figure.add_trace(
            go.Scatter(x=x, y=placed(line.mean), customdata=line.mean, showlegend=shown, **style, **shared), **place
        )
        listed.add(name)


def _html(figure: go.Figure) -> str:
    figure.update_layout(template="plotly_white")
    return figure.to_html(
        full_html=False, include_plotlyjs=False, config={"displaylogo": False, "showSendToCloud": False}
    )


def _rate_chart(plotted: Plotted) -> str:
    if not (lines := plotted.by_rate):
        return ""
    figure = go.Figure(layout={"height": 420, "margin": {"l": 40, "r": 10, "t": 35}})
    _add_lines(figure, lines, RATE, set())
    figure.update_xaxes(type="log", title_text="learning rate", minorloglabels="complete")
    figure.update_yaxes(title_text=palette.title(lines[0].metric))
    return f"<h3>Against the learning rate</h3>{_html(figure)}"


def _diagnosis_chart(plotted: Plotted) -> str:
    if not (metrics := plotted.diagnosed):
        return ""
    figure = make_subplots(len(metrics), shared_xaxes=True, vertical_spacing=0.04)
    listed: set[str] = set()
    for row, (metric, title) in enumerate(metrics.items(), start=1):
        _add_lines(figure, plotted.curves(metric), "step", listed, row=row, col=1)
        figure.update_yaxes(title_text=title, row=row, col=1)
    for line in plotted.curves(SNAPSHOTS):
        name, steps = escape(line.method, quote=False), line.axes["step"]
        marker = {"symbol": "triangle-up", "color": line.colour, "size": 8}
        marks = go.Scatter(x=steps, y=0 * steps, mode="markers", marker=marker, name=f"a snapshot of {name}")
        figure.add_trace(marks.update(legendgroup=name), row=1, col=1)
    figure.update_xaxes(title_text="steps", row=len(metrics), col=1)
    figure.update_layout(height=60 + 230 * len(metrics), margin={"l": 40, "r": 10, "t": 20})
    return f"<h3>Variance reduction, in each method's first diagnosed seed</h3>{_html(figure)}"


def _chart(plotted: Plotted) -> str:
    metrics, axes = plotted.metrics, plotted.main_axes
    if not metrics:
        return ""
    columns, first = min(len(metrics), _COLUMNS), next(iter(axes))
    rows = -(-len(metrics) // columns)
    figure = make_subplots(rows, columns, subplot_titles=list(map(escape, metrics.values())), vertical_spacing=0.18)
    listed: set[str] = set()
    for position, metric in enumerate(metrics):
        _add_lines(
            figure, plotted.curves(metric), first, listed, row=position // columns + 1, col=position % columns + 1
        )
    drawn = [line for metric in metrics for line in plotted.curves(metric)]
    x_values = {
        axis: [x.tolist() for line in drawn for x in (np.r_[line.axes[axis], line.axes[axis][::-1]], line.axes[axis])]
        for axis in axes
    }

    names = [name for name in figure.layout.to_plotly_json() if name.startswith("xaxis")]
    buttons = []
    for axis, label in axes.items():
        settings = {"title.text": label, "type": palette.scale(axis), "autorange": True}
        layout = {f"{name}.{key}": value for name in names for key, value in settings.items()}
        buttons.append({"label": label, "method": "update", "args": [{"x": x_values[axis]}, layout]})
    menu = {"type": "buttons", "direction": "right", "x": 0, "xanchor": "left", "y": 1, "yanchor": "bottom"}
    figure.update_xaxes(title_text=axes[first])
    figure.update_layout(
        height=110 + 340 * rows,
        margin={"l": 40, "r": 10, "t": 90},
        updatemenus=[menu | {"pad": {"b": 40}, "buttons": buttons}],
    )
    return _html(figure)


def render_page(
    title: str, status: str, comparisons: Sequence[tuple[Comparison, float | None]], problems: pd.DataFrame
) -> str:
    body = [f"<h1>{escape(title)}</h1><p>{escape(status)}</p>"]
    for comparison, target in comparisons:
        body += [f"<h2>{escape(comparison.title)}</h2>", _leaderboard(comparison)]
        body.append(_chart(comparison.plotted))
        if target is not None:
            body.append(f"<h3>{escape(tables.target_title(comparison, target))}</h3>")
            body.append(_table(tables.cost_to_target(comparison, target), "leaderboard"))
        body += [_rate_chart(comparison.plotted), _diagnosis_chart(comparison.plotted)]
    if len(problems):
        body += [f"<h2>{tables.PROBLEMS}</h2>", _table(problems, "problems")]
    return (
        f'<!DOCTYPE html><html lang="en"><head><meta charset="utf-8"><title>{escape(title)}</title>'
        f"<style>{_STYLE}</style><script>{get_plotlyjs()}</script></head><body>{''.join(body)}</body></html>"
    )
