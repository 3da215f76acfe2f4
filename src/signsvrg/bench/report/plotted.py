"""What a figure shows, and the CSV file from which it can be drawn again."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from signsvrg.bench import UsageError
from signsvrg.bench.report import palette
from signsvrg.bench.runs import as_cell, from_cell

# CSV that is safe to open, and gives back the text that went in.


def as_csv(table: pd.DataFrame) -> str:
    texts = {name: table[name].map(as_cell) for name in table if any(isinstance(cell, str) for cell in table[name])}
    return table.assign(**texts).to_csv(index=False, lineterminator="\n")


def read_csv(path: Path, **arguments: Any) -> pd.DataFrame:
    return pd.read_csv(path, float_precision="round_trip", **arguments).rename(columns=from_cell)


# What a figure shows, and the CSV file from which it can be drawn again.

RATE = "lr"  # as an axis: the final validation figure of each learning rate that was tried
SNAPSHOTS = "snapshot_taken"  # as a metric: it has a point wherever one was
_NAMES = ("title", "method", "colour", "line", "metric")
_AXES = (*palette.AXES, RATE, "step")


@dataclass
class Line:
    method: str
    colour: str
    dash: int  # tells apart the lines that share a colour
    metric: str
    axes: dict[str, np.ndarray]
    mean: np.ndarray
    spread: np.ndarray  # the standard deviation over seeds

    def band(self, scale: str) -> tuple[np.ndarray, np.ndarray]:
        """Mean ± spread, kept above zero for a logarithmic axis."""
        low = self.mean - self.spread
        return np.maximum(low, self.mean / 10) if scale == "log" else low, self.mean + self.spread


def scale_of(lines: Sequence[Line]) -> str:
    """For one metric's lines. A logarithmic axis would cut off what is below zero, as a Poisson loss can be."""
    values, metric = np.concatenate([line.mean for line in lines]), lines[0].metric
    if metric in palette.TITLES:
        return palette.scale(metric) if values.min() >= 0 < values.max() else "linear"
    return "log" if 0 < 100 * values.min() < values.max() else "linear"


@dataclass
class Plotted:
    title: str
    lines: list[Line] = field(default_factory=list)

    def curves(self, metric: str) -> list[Line]:
        return [line for line in self.lines if line.metric == metric and RATE not in line.axes]

    @property
    def by_rate(self) -> list[Line]:
        return [line for line in self.lines if RATE in line.axes]

    @property
    def metrics(self) -> dict[str, str]:
        """Those that go by cost, with their titles."""
        return {line.metric: palette.title(line.metric) for line in self.lines if "epoch" in line.axes}

    @property
    def diagnosed(self) -> dict[str, str]:
        """The metrics of `diagnose_every`, which go by step."""
        return {name: title for name, title in palette.DIAGNOSED.items() if self.curves(name)}

    @property
    def minimizes(self) -> bool:
        return "objective_gap" in self.metrics

    @property
    def axes(self) -> dict[str, str]:
        """Bits are no axis for one process, which sends none."""
        used = {axis for line in self.lines for axis, values in line.axes.items() if np.nansum(values)}
        return {axis: label for axis, label in palette.AXES.items() if axis in used or axis == "epoch"}

    @property
    def main_axes(self) -> dict[str, str]:
        shown = palette.MINIMIZED_AXES if self.minimizes else self.axes.keys() - {"passes"}
        return {axis: label for axis, label in self.axes.items() if axis in shown} or self.axes

    def to_csv(self) -> str:
        parts = [
            pd.DataFrame({**line.axes, "mean": line.mean, "spread": line.spread})
            .map(lambda number: float(f"{number:.6g}"))
            .assign(method=line.method, colour=line.colour, line=line.dash, metric=line.metric)
            for line in self.lines
            if line.metric not in palette.INTERNALS
        ]
        table = pd.concat(parts or [pd.DataFrame()], ignore_index=True)
        table = table.assign(title=pd.Series([self.title]))
        return as_csv(table.reindex(columns=[*_NAMES, *_AXES, "mean", "spread"]))

    @classmethod
    def from_csv(cls, path: Path) -> "Plotted":
        try:
            table = read_csv(path, converters=dict.fromkeys(_NAMES, from_cell))
            plotted = cls(table["title"].iloc[0])
            for (*names, _), own in table.groupby([*_NAMES[1:], table[RATE].notna()], sort=False):
                method, colour, dash, metric = names
                columns = {name: values.to_numpy(float) for name, values in own.drop(columns=list(_NAMES)).items()}
                mean, spread = columns.pop("mean"), columns.pop("spread")
                axes = {name: values for name, values in columns.items() if np.isfinite(values).any()}
                plotted.lines.append(Line(method, colour, int(dash), metric, axes, mean, spread))
        except (KeyError, IndexError, ValueError, TypeError) as error:
            raise UsageError(
                f"{path} is not a figure's table ({error!r}). Name one from a report's figures/."
            ) from error
        return plotted
