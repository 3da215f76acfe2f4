"""A claim beside its measurement, and the figures that go with them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

_RESAMPLES = 2000


@dataclass
class Finding:
    claim: str
    bound: float
    value: float
    low: float
    high: float
    at_least: bool = False  # the bound is a lower one

    @property
    def verdict(self) -> str:
        if self.low >= self.bound if self.at_least else self.high <= self.bound:
            return "holds"
        return "fails" if (self.high < self.bound if self.at_least else self.low > self.bound) else "undecided"


@dataclass
class Line:
    label: str
    x: Sequence[float]
    y: Sequence[float]
    colour: str
    style: str = "-"


@dataclass
class Panel:
    title: str
    x_label: str
    y_label: str
    log_x: bool = True
    lines: list[Line] = field(default_factory=list)


@dataclass
class Section:
    name: str
    findings: list[Finding] = field(default_factory=list)
    panels: list[Panel] = field(default_factory=list)

    def estimate(
        self, claim: str, bound: float, samples: Any, of_means: Callable[[Any], Any] = float, at_least: bool = False
    ) -> float:
        """Adds a function of means over seeds (the rows of `samples`), with its 95% bootstrap interval."""
        rows = np.asarray(samples, dtype=float)
        picks = np.random.default_rng(0).integers(len(rows), size=(_RESAMPLES, len(rows)))
        low, high = np.quantile([of_means(rows[pick].mean(axis=0)) for pick in picks], [0.025, 0.975])
        value = float(of_means(rows.mean(axis=0)))
        self.findings.append(Finding(claim, bound, value, float(low), float(high), at_least))
        return value

    def compare_sides(self, claim: str, left: Any, right: Any) -> None:
        """For a bound that is itself an expectation. The interval is that of the paired difference."""
        left, right = np.asarray(left, dtype=float), np.asarray(right, dtype=float)
        self.estimate(claim, float(right.mean()), left - right + right.mean())

    def worst(self, claim: str, bound: float, value: float) -> None:
        """For a claim about every run."""
        self.findings.append(Finding(claim, bound, value, value, value))

    def panel(self, *arguments: Any, **options: Any) -> list[Line]:
        self.panels.append(Panel(*arguments, **options))
        return self.panels[-1].lines
