"""What a figure shows, and the CSV file from which it can be drawn again."""

import csv
import io
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from signsvrg.bench import UsageError
from signsvrg.bench.report import palette
from signsvrg.bench.runs import as_cell, from_cell

# CSV that is safe to open.


def as_csv(rows: Sequence[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows(map(as_cell, row) for row in rows)
    return text.getvalue()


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

    def band(self) -> tuple[np.ndarray, np.ndarray]:
        """Mean ± spread, kept above zero for a logarithmic axis."""
        low = self.mean - self.spread
        return np.maximum(low, self.mean / 10) if self.metric in palette.LOGARITHMIC else low, self.mean + self.spread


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
        return {name: title for name, title in (palette.COMPARED | palette.INTERNALS).items() if self.curves(name)}

    @property
    def diagnosed(self) -> dict[str, str]:
        """The metrics of `diagnose_every`, which go by step."""
        return {name: title for name, title in palette.DIAGNOSED.items() if self.curves(name)}

    @property
    def axes(self) -> dict[str, str]:
        """Bits are no axis for one process, which sends none."""
        used = {axis for line in self.lines for axis, values in line.axes.items() if np.nansum(values)}
        return {axis: label for axis, label in palette.AXES.items() if axis in used or axis == "epoch"}

    def to_csv(self) -> str:
        rows: list[list[object]] = [[*_NAMES, *_AXES, "mean", "spread"]]
        for line in self.lines:
            columns = [*(line.axes.get(axis) for axis in _AXES), line.mean, line.spread]
            for at in range(len(line.mean)) if line.metric not in palette.INTERNALS else ():
                numbers = ("" if column is None else float(f"{column[at]:.6g}") for column in columns)
                rows.append(
                    [self.title if len(rows) == 1 else "", line.method, line.colour, line.dash, line.metric, *numbers]
                )
        return as_csv(rows)

    @classmethod
    def from_csv(cls, path: Path) -> "Plotted":
        groups = defaultdict(list)
        try:
            with path.open(encoding="utf-8-sig", newline="") as file:
                rows = [{key: from_cell(cell) for key, cell in row.items()} for row in csv.DictReader(file)]
            for row in rows:
                groups[row["method"], row["colour"], int(row["line"]), row["metric"], bool(row[RATE])].append(row)
            plotted = cls(rows[0]["title"])
            for (method, colour, dash, metric, _), own in groups.items():
                columns = {
                    name: np.array([float(row[name]) for row in own])
                    for name in (*_AXES, "mean", "spread")
                    if own[0].get(name)
                }
                mean, spread = columns.pop("mean"), columns.pop("spread")
                plotted.lines.append(Line(method, colour, dash, metric, columns, mean, spread))
        except (KeyError, IndexError, ValueError, TypeError) as error:
            raise UsageError(
                f"{path} is not a figure's table ({error!r}). Name one from a report's figures/."
            ) from error
        return plotted
