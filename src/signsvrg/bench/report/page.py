"""report.html: one file, with Plotly inside it."""

from collections.abc import Sequence
from html import escape

import numpy as np
import plotly.graph_objects as go
from plotly.offline import get_plotlyjs
from plotly.subplots import make_subplots

from signsvrg.bench.report import palette, tables
from signsvrg.bench.report.comparison import Comparison

_DASHES = ("solid", "dash", "dot", "dashdot")
_COLUMNS = 3
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; margin: 2em auto; max-width: 1400px; padding: 0 1em; color: #222 }
h2 { margin-top: 2em }
.table { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 14px }
th, td { padding: .3em .7em; text-align: left; border-bottom: 1px solid #ddd }
.leaderboard td:not(:first-child):not(:last-child) { white-space: nowrap }
"""


def _table(table: tables.Table, kind: str) -> str:
    rows = (
        "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"
        for tag, row in zip(["th"] + ["td"] * len(table), table, strict=False)
    )
    return f'<div class="table"><table class="{kind}">{"".join(rows)}</table></div>'


def _chart(comparison: Comparison) -> str:
    metrics, axes = comparison.metrics, comparison.axes
    if not metrics:
        return ""
    rows = -(-len(metrics) // _COLUMNS)
    figure = make_subplots(rows, _COLUMNS, subplot_titles=list(metrics.values()), vertical_spacing=0.18)
    x_values: dict[str, list[list[float]]] = {axis: [] for axis in axes}
    listed = set()
    for position, metric in enumerate(metrics):
        place = {"row": position // _COLUMNS + 1, "col": position % _COLUMNS + 1}
        figure.update_yaxes(type=palette.scale(metric), minorloglabels="complete", **place)
        for entry in comparison.entries:
            if (curve := entry.curves.get(metric)) is None:
                continue
            colour, name = entry.colour, escape(entry.label, quote=False)
            low, high = curve.band(metric)
            shared = {"name": name, "legendgroup": name}
            band = {"fill": "toself", "fillcolor": colour, "opacity": 0.15, "mode": "none", "hoverinfo": "skip"}
            line = {"color": colour, "dash": _DASHES[entry.line % len(_DASHES)]}
            mode = "lines+markers" if len(curve.mean) < 15 else "lines"
            figure.add_trace(go.Scatter(y=[*high, *low[::-1]], showlegend=False, **band, **shared), **place)
            figure.add_trace(
                go.Scatter(y=curve.mean, line=line, mode=mode, showlegend=name not in listed, **shared), **place
            )
            listed.add(name)
            for axis, values in x_values.items():
                values += [np.r_[curve.axes[axis], curve.axes[axis][::-1]].tolist(), curve.axes[axis].tolist()]
    for trace, first_axis in zip(figure.data, x_values["epoch"], strict=True):
        trace.x = first_axis

    names = [name for name in figure.layout.to_plotly_json() if name.startswith("xaxis")]
    buttons = []
    for axis, label in axes.items():
        settings = {"title.text": label, "type": palette.scale(axis), "autorange": True}
        layout = {f"{name}.{key}": value for name in names for key, value in settings.items()}
        buttons.append({"label": label, "method": "update", "args": [{"x": x_values[axis]}, layout]})
    menu = {"type": "buttons", "direction": "right", "x": 0, "xanchor": "left", "y": 1, "yanchor": "bottom"}
    figure.update_xaxes(title_text=axes["epoch"])
    figure.update_layout(
        template="plotly_white",
        height=110 + 340 * rows,
        margin={"l": 40, "r": 10, "t": 90},
        updatemenus=[menu | {"pad": {"b": 40}, "buttons": buttons}],
    )
    return figure.to_html(
        full_html=False, include_plotlyjs=False, config={"displaylogo": False, "showSendToCloud": False}
    )


def render_page(title: str, status: str, comparisons: Sequence[Comparison], problems: tables.Table) -> str:
    body = [f"<h1>{escape(title)}</h1><p>{escape(status)} {tables.METHOD}</p>"]
    for comparison in comparisons:
        body += [f"<h2>{escape(comparison.title)}</h2>", _table(tables.leaderboard(comparison), "leaderboard")]
        body.append(_chart(comparison))
    if len(problems) > 1:
        body += [f"<h2>{tables.PROBLEMS}</h2>", _table(problems, "problems")]
    return (
        f'<!DOCTYPE html><html lang="en"><head><meta charset="utf-8"><title>{escape(title)}</title>'
        f"<style>{_STYLE}</style><script>{get_plotlyjs()}</script></head><body>{''.join(body)}</body></html>"
    )
