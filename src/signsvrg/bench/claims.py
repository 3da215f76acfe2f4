"""Checks the paper's claims on the shipped optimizers, and writes a table and figures."""

import argparse
import dataclasses
import math
import multiprocessing
import pickle
import time
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from signsvrg import SignSGD, SignSGDPlus, SignSVRG, VarianceReducer, theory
from signsvrg.bench.report.palette import COLOURS
from signsvrg.files import write_text
from signsvrg.kernels.noise import noise_key, uniform_noise
from signsvrg.norms import conjugate
from signsvrg.theory import FiniteSum

# A claim beside its measurement, and the figures that go with them.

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


# Runs the shipped optimizers as Algorithm 1 does: true constants, and one index drawn with replacement a step.


@dataclass(frozen=True)
class Setup:
    problem: FiniteSum
    method: str  # an optimizer's config name
    steps: int
    lr: float
    radius: float | None = None
    q: float = 1
    start: float = 0.0  # every coordinate of x₁

    @property
    def x1(self) -> Tensor:
        return torch.full((self.problem.dimension,), self.start, dtype=torch.float64)


@dataclass
class Trace:
    iterates: Tensor  # x₁ to x_{T+1}
    candidates: Tensor  # x_t⁺, which is x_{t+1} unless the step was rejected
    snapshots: int
    excesses: list[float]  # for each step with a violation, the largest |v_j| − G_j


def _optimizer(setup: Setup, x: Tensor, seed: int, without: str | None) -> torch.optim.Optimizer:
    if setup.method.startswith("signsvrg"):
        lipschitz = setup.problem.lipschitz(setup.q)
        variant: Literal[1, 2] = 1 if setup.method.endswith("1") else 2
        return SignSVRG([x], setup.lr, variant=variant, lipschitz=lipschitz, q=setup.q, radius=setup.radius, seed=seed)
    if setup.method == "signsgd_plus" and without != "noise":
        return SignSGDPlus([x], setup.lr, bound=setup.problem.gradient_bound(), seed=seed)
    return torch.optim.SGD([x], setup.lr) if setup.method == "svrg" else SignSGD([x], setup.lr)


def _amplitude(setup: Setup, reducer: VarianceReducer, distance: float) -> Tensor:
    """Algorithm 1's G."""
    (mu,) = reducer.state_dict()["snapshot"]["gradient"]
    size = mu.abs() if setup.method[-1] == "2" else mu.norm(conjugate(setup.q)).expand_as(mu)
    return setup.problem.lipschitz(setup.q) * distance + size


def run_once(setup: Setup, without: str | None, seed: int) -> Trace:
    problem, model = setup.problem, torch.nn.ParameterList([setup.x1])
    (x,) = model
    optimizer, reducer = _optimizer(setup, x, seed, without), None
    everything = torch.arange(len(problem))
    if "svrg" in setup.method:
        options: dict[str, Any] = {
            "every_n_steps": len(problem) if setup.method == "svrg" else None,
            "coefficient": 0.0 if without == "correction" else None,
        }
        reducer = VarianceReducer(
            model, optimizer, partial(problem.loss, x), [everything], progress_bar=False, **options
        )
    indices = torch.from_numpy(np.random.default_rng(seed).integers(len(problem), size=(setup.steps, 1)))
    iterates, candidates, excesses = [setup.x1], [], []
    for step, index in enumerate(indices):
        if reducer:
            reducer.backward(index)
        else:
            optimizer.zero_grad()
            problem.loss(x, everything if setup.method == "signgd" else index).backward()
        rejected, distance = getattr(optimizer, "rejected_steps", 0), getattr(optimizer, "distance", 0.0)
        optimizer.step()
        iterates.append(x.detach().clone())
        candidates.append(iterates[-1])
        if reducer and isinstance(optimizer, SignSVRG):
            if optimizer.violation_rate > 0:
                excesses.append(float((x.grad.abs() - _amplitude(setup, reducer, distance)).max()))
            if optimizer.rejected_steps > rejected:
                noise = _amplitude(setup, reducer, distance) * uniform_noise(noise_key(seed, step, 0), 0, len(x))
                candidates[-1] = iterates[-1] - setup.lr * torch.sign(x.grad + noise)
    return Trace(torch.stack(iterates), torch.stack(candidates), reducer.snapshots if reducer else 0, excesses)


def _run_pickled(setup: bytes, without: str | None, seed: int) -> bytes:
    """By value: a tensor that multiprocessing passes itself keeps a file descriptor open."""
    return pickle.dumps(run_once(pickle.loads(setup), without, seed))


@dataclass
class Laboratory:
    seeds: int
    horizons: tuple[int, ...]  # the values of T
    mapper: Callable[..., Any] = map
    without: str | None = None  # for controls: "noise" or "correction"
    signsvrg_traces: list[Trace] = field(default_factory=list)

    def run(self, setup: Setup) -> list[Trace]:
        seeds = range(1 if setup.method == "signgd" else self.seeds)
        traces = [
            pickle.loads(each) for each in self.mapper(partial(_run_pickled, pickle.dumps(setup), self.without), seeds)
        ]
        if setup.method.startswith("signsvrg"):
            self.signsvrg_traces += traces
        return traces


# SignSGD's failure, Theorems 1 and 3, and Corollary 2.


def counterexample(lab: Laboratory) -> Section:
    section, problem = Section("counterexample"), theory.signsgd_counterexample()
    lines = section.panel("Where SignSGD goes uphill", "step", "mean f − f*", log_x=False)
    for method in ("signsgd", "signsgd_plus", "signsvrg_var1", "signsvrg_var2"):
        setup = Setup(problem, method, steps=1000, lr=0.03, radius=0.1)
        gaps = torch.stack([problem.gap(trace.iterates) for trace in lab.run(setup)])
        ratios = gaps[:, -100:].mean(dim=1) / gaps[:, 0]
        claim = f"{method}: final gap / first gap"
        section.estimate(claim, 1.0 if method == "signsgd" else 0.1, ratios, at_least=method == "signsgd")
        lines.append(Line(method, range(gaps.shape[1]), gaps.mean(dim=0).tolist(), COLOURS[method]))
    return section


def lipschitz_case(lab: Laboratory) -> Section:
    section = Section("theorem-1")
    for name, problem in (
        ("absolute loss", theory.absolute_regression()),
        ("counterexample", theory.signsgd_counterexample()),
    ):
        dimension, distance = problem.dimension, float(problem.minimizer.norm())
        values, bounds = [], []
        for steps in lab.horizons:
            lr = theory.signsgd_plus_lr(steps=steps, dimension=dimension, distance=distance)
            bound = theory.signsgd_plus_bound(
                steps=steps, dimension=dimension, distance=distance, bound=problem.gradient_bound()
            )
            sums = torch.stack(
                [trace.iterates[:-1].sum(dim=0) for trace in lab.run(Setup(problem, "signsgd_plus", steps, lr))]
            )
            values.append(section.estimate(f"Theorem 1, {name}, T={steps}", bound, problem.gap(sums / steps)))
            bounds.append(bound)
        section.estimate(f"Theorem 1 with x̄ a sum, as printed, {name}, T={steps}", bound, problem.gap(sums))
        lines = section.panel(f"SignSGD+, {name}", "T", "f(x̄) − f*")
        lines += _against_bound("signsgd_plus", lab.horizons, values, bounds)
    return section


def smooth_case(lab: Laboratory) -> Section:
    section, period = Section("convex"), 8
    for name, problem, q in (("least squares", theory.least_squares(), 2), ("logistic", theory.logistic_digits(), 1)):
        dimension, distance, lipschitz = problem.dimension, float(problem.minimizer.norm()), problem.lipschitz(q)
        values, bounds = [], []
        for steps in lab.horizons:
            lr, radius = theory.convex_prescription(steps=steps, dimension=dimension, period=period, alpha=distance)
            traces = lab.run(Setup(problem, "signsvrg_var1", steps, lr, radius, q))
            gaps = np.array([problem.gap(trace.iterates[:-1]).clamp(min=0).tolist() for trace in traces])
            left = (gaps / (2 * lipschitz * radius + np.sqrt(2 * lipschitz * gaps))).mean(axis=1)
            right = theory.convex_theorem_bound(steps=steps, dimension=dimension, lr=lr, distance=distance)
            section.estimate(f"Theorem 3, {name}, q={q}, T={steps}", right, left)
            bound = theory.convex_corollary_bound(
                steps=steps, dimension=dimension, lipschitz=lipschitz, period=period, alpha=distance, distance=distance
            )
            values.append(section.estimate(f"Corollary 2, {name}, q={q}, T={steps}", bound, np.sqrt(gaps).mean(axis=1)))
            bounds.append(bound)
        lines = section.panel(f"Variant 1, {name}", "T", "mean √(f − f*)")
        lines += _against_bound("signsvrg_var1", lab.horizons, values, bounds)
    return section


def _against_bound(method: str, horizons: tuple[int, ...], values: list[float], bounds: list[float]) -> list[Line]:
    return [
        Line("measured", horizons, values, COLOURS[method], "o-"),
        Line("bound", horizons, bounds, COLOURS[method], "--"),
    ]


# Theorem 2, Corollary 1, SignGD's proposition, and the lemmas on snapshots and bits.

PERIOD = 4


def _gradient_norms(setup: Setup, traces: list[Trace], order: float) -> np.ndarray:
    """A row for each seed, a column for each of x₁ to x_T."""
    return torch.stack([setup.problem.gradient(trace.iterates[:-1]).norm(order, dim=1) for trace in traces]).numpy()


def _theorem_2(section: Section, where: str, setup: Setup, traces: list[Trace]) -> None:
    problem, lipschitz = setup.problem, setup.problem.lipschitz(setup.q)
    assert setup.radius is not None
    l1, l2, lp = (_gradient_norms(setup, traces, order) for order in (1, 2, conjugate(setup.q)))
    slack = 2 * lipschitz * setup.radius
    left = l2**2 / (slack + lp) if setup.method == "signsvrg_var1" else l1**2 / (slack * problem.dimension + l1)
    # The proof bounds the decrease to the candidate, and then sums as if every candidate were taken.
    for claim, targets in (
        ("Theorem 2", lambda t: t.iterates[1:]),
        ("Theorem 2 with candidates", lambda t: t.candidates),
    ):
        decreases = [float((problem.loss(t.iterates[:-1]) - problem.loss(targets(t))).sum()) for t in traces]
        right = [
            theory.nonconvex_theorem_bound(
                steps=setup.steps,
                dimension=problem.dimension,
                lipschitz=lipschitz,
                q=setup.q,
                lr=setup.lr,
                decrease=decrease,
            )
            for decrease in decreases
        ]
        section.compare_sides(f"{claim}, {where}", left.mean(axis=1), right)


def _corollary_1(section: Section, where: str, setup: Setup, traces: list[Trace]) -> float:
    """Returns the larger alternative."""
    problem, variant = setup.problem, int(setup.method[-1])
    first, second = theory.nonconvex_corollary_bounds(
        variant=variant,
        steps=setup.steps,
        dimension=problem.dimension,
        lipschitz=problem.lipschitz(setup.q),
        q=setup.q,
        period=PERIOD,
        gap=float(problem.gap(setup.x1)),
    )
    if variant == 2:
        section.estimate(f"Corollary 1, {where}", max(first, second), _gradient_norms(setup, traces, 1).mean(axis=1))
    else:
        norms = np.stack(
            [_gradient_norms(setup, traces, order).mean(axis=1) for order in (conjugate(setup.q), 2)], axis=1
        )
        claim = f"Corollary 1, {where}: the nearer alternative / its bound"
        section.estimate(claim, 1.0, norms, lambda means: min(means[0] / first, means[1] ** 2 / means[0] / second))
    return max(first, second)


def _prescribed(problem: theory.FiniteSum, method: str, steps: int, q: float, period: int = PERIOD) -> Setup:
    lr, radius = theory.nonconvex_prescription(
        steps=steps, dimension=problem.dimension, lipschitz=problem.lipschitz(q), q=q, period=period
    )
    return Setup(problem, method, steps, lr, radius, q)


def _slope(horizons: tuple[int, ...], means: np.ndarray) -> float:
    return np.polyfit(np.log(horizons), np.log(means), 1)[0]


def rates(lab: Laboratory) -> Section:
    section, problem = Section("nonconvex"), theory.robust_regression()
    for q in (1, 2, math.inf):
        lines = section.panel(f"Non-convex loss, q = {q}", "T", "mean ‖∇f‖₁")
        for method in ("signsvrg_var1", "signsvrg_var2", "signgd"):
            means, bounds = [], []
            for steps in lab.horizons:
                setup, where = _prescribed(problem, method, steps, q), f"{method}, q={q}, T={steps}"
                traces = lab.run(setup)
                means.append(_gradient_norms(setup, traces, 1).mean(axis=1))
                if method == "signgd":
                    gap, lipschitz = float(problem.gap(setup.x1)), problem.lipschitz(q)
                    bound = theory.nonconvex_theorem_bound(
                        steps=steps, dimension=problem.dimension, lipschitz=lipschitz, q=q, lr=setup.lr, decrease=gap
                    )
                    section.estimate(f"Proposition 1, {where}", bound, means[-1])
                else:
                    _theorem_2(section, where, setup, traces)
                    bound = _corollary_1(section, where, setup, traces)
                bounds.append(bound)
            lines.append(Line(method, lab.horizons, np.mean(means, axis=1).tolist(), COLOURS[method], "o-"))
            if method != "signsvrg_var1":  # whose bounds are on other norms
                lines.append(Line("its bound", lab.horizons, bounds, COLOURS[method], "--"))
            # Without the shortest horizon too, where the mean is held down by the gradient at the start.
            for first in range(min(len(lab.horizons) - 1, 2)):
                horizons = lab.horizons[first:]
                claim = f"Slope of log mean ‖∇f‖₁ against log T from T={horizons[0]}, {method}, q={q}"
                section.estimate(claim, -0.5, np.transpose(means[first:]), partial(_slope, horizons))
    return section


def rejections(lab: Laboratory) -> Section:
    """Far from the optimum and with short steps, the theorem has no slack to hide the rejected steps in."""
    section, problem = Section("rejections"), theory.least_squares()
    lines = section.panel("Theorem 2 far from the optimum", "P", "left side / right side")
    periods = (1, 2, 4, 16)
    for period in periods:
        setup = Setup(problem, "signsvrg_var2", 100, lr=1e-3, radius=5e-3 * (period + 1e-3), start=20.0)
        _theorem_2(section, f"signsvrg_var2, far start, P={period}", setup, lab.run(setup))
    for first, (label, style) in enumerate((("as printed", "o-"), ("with candidates", "s--"))):
        ratios = [finding.value / finding.bound for finding in section.findings[first::2]]
        lines.append(Line(label, periods, ratios, COLOURS["signsvrg_var2"], style))
    return section


def communication(lab: Laboratory) -> Section:
    section, problem, steps = Section("snapshots"), theory.robust_regression(), lab.horizons[len(lab.horizons) // 2]
    lines, periods = section.panel(f"Snapshots in {steps} steps", "P", "k(T)"), (1, 2, 4, 16)
    limits = [theory.snapshot_bound(steps=steps, period=period) for period in periods]
    for method in ("signsvrg_var1", "signsvrg_var2"):
        most = [max(t.snapshots for t in lab.run(_prescribed(problem, method, steps, 1, period))) for period in periods]
        for period, limit, snapshots in zip(periods, limits, most, strict=True):
            section.worst(f"Most snapshots, {method}, P={period}, T={steps}", limit, snapshots)
            bound = theory.bit_bound(steps=steps, dimension=problem.dimension, period=period, workers=len(problem))
            bits = problem.dimension * (32 * len(problem) * snapshots + steps)  # a rejected step has sent its signs too
            section.worst(f"Most bits, {method}, P={period}, T={steps}", bound, bits)
        lines.append(Line(method, periods, most, COLOURS[method], "o-"))
    lines.append(Line("⌈T/P⌉", periods, limits, "grey", "--"))
    return section


# The paper's two examples, and the bound |v| ≤ G.


def smoothness_constants(lab: Laboratory) -> Section:
    section, square, dimensions = Section("constants"), theory.least_squares(), (4, 32, 256, 2048)
    random, means = np.random.default_rng(0), []
    for d in dimensions:
        directions = torch.nn.functional.normalize(torch.from_numpy(random.normal(size=(25 * lab.seeds, 1, d))), dim=2)
        sums = [dataclasses.replace(square, features=direction) for direction in directions]
        l1, l2, linf = np.array([[each.lipschitz(q) for each in sums] for q in (1, 2, math.inf)])
        section.estimate(f"Example 1, E L₁ ≤ c·log(ed)/d with c = 2, d={d}", 2 * math.log(math.e * d) / d, l1)
        section.worst(f"Example 1, largest distance of L₂ from 1, d={d}", 1e-12, float(np.abs(l2 - 1).max()))
        section.estimate(f"Example 1, E L∞ ≥ d/2, d={d}", d / 2, linf, at_least=True)
        means.append((l1.mean(), l2.mean(), linf.mean()))
    lines = section.panel("Smoothness of ½(ζ·x)²", "d", "mean constant")
    for label, values, shade in zip(("L₁", "L₂", "L∞"), zip(*means, strict=True), ("C0", "C1", "C2"), strict=True):
        lines.append(Line(label, dimensions, values, shade, "o-"))
    return section


def no_linear_rate(lab: Laboratory) -> Section:
    """At a linear rate the gap keeps shrinking. SVRG shows that this problem allows it."""
    section, problem = Section("constant-step"), theory.least_squares()
    lines = section.panel("Least squares at a constant step size", "step", "mean f − f*", log_x=False)
    for method, lr in (("signgd", 0.02), ("signsvrg_var1", 0.02), ("signsvrg_var2", 0.02), ("svrg", 0.1)):
        traces = lab.run(Setup(problem, method, steps=600, lr=lr, radius=0.25))
        gaps = torch.stack([problem.gap(trace.iterates[1:]) for trace in traces])
        thirds = gaps.view(len(traces), 3, -1).mean(dim=2)
        linear = method == "svrg"
        claim = f"{method}: gap in the last third / in the middle third"
        section.estimate(claim, 0.01 if linear else 0.5, thirds, lambda means: means[2] / means[1], at_least=not linear)
        lines.append(Line(method, range(1, 601), gaps.mean(dim=0).tolist(), COLOURS[method]))
    return section


def no_violations(lab: Laboratory) -> Section:
    section, traces = Section("violations"), lab.signsvrg_traces
    steps = sum(len(trace.candidates) for trace in traces)
    claim = f"Steps with some v_j beyond ±G_j at the true L, among all {steps:,} of SignSVRG"
    excesses = [excess for trace in traces for excess in trace.excesses]
    section.worst(claim, 0, len(excesses))
    section.worst("The largest excess, against the rounding of a float64 near 1", 2.0**-52, max(excesses, default=0))
    return section


# Checks the paper's claims on the shipped optimizers, and writes a table and figures.

CHECKS = (
    counterexample,
    lipschitz_case,
    rates,
    rejections,
    smooth_case,
    communication,
    smoothness_constants,
    no_linear_rate,
    no_violations,  # last, since it looks at the runs of all the others
)
HORIZONS = (100, 400, 1600)


def _row(finding: Finding) -> str:
    interval = "" if finding.low == finding.high else f" [{finding.low:.3g}, {finding.high:.3g}]"
    verdict = finding.verdict if finding.verdict == "holds" else f"**{finding.verdict}**"
    bound = f"{'≥' if finding.at_least else '≤'} {finding.bound:.3g}"
    return f"| {finding.claim} | {bound} | {finding.value:.3g}{interval} | {verdict} |"


def write_sections(sections: list[Section], seeds: int, folder: Path) -> None:
    lines = [
        "# The paper's claims, measured",
        "",
        f"Written by `signsvrg-theory`: {seeds} seeds, 95% bootstrap intervals.",
    ]
    folder.mkdir(parents=True, exist_ok=True)
    for section in sections:
        lines += ["", f"## {section.name}", "", "| claim | bound | measured | verdict |", "|---|--:|--:|---|"]
        lines += map(_row, section.findings)
        if section.panels:
            figure = Figure(figsize=(4.2 * len(section.panels), 3.2), layout="constrained")
            for plot, panel in zip(
                figure.subplots(1, len(section.panels), squeeze=False)[0], section.panels, strict=True
            ):
                for line in panel.lines:
                    plot.plot(line.x, line.y, line.style, color=line.colour, label=line.label)
                scales = {"xscale": "log" if panel.log_x else "linear", "yscale": "log"}
                plot.set(title=panel.title, xlabel=panel.x_label, ylabel=panel.y_label, **scales)
                plot.legend(fontsize=7)
            figure.savefig(folder / f"{section.name}.png", dpi=100)
    write_text(folder / "claims.md", "\n".join(lines) + "\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/theory"))
    parser.add_argument("--seeds", type=int, default=12)
    parser.add_argument("--processes", type=int, default=torch.get_num_threads())
    options = parser.parse_args()
    if options.seeds < 2 or options.processes < 1:
        parser.error("an interval needs --seeds of at least 2, and --processes must be at least 1")
    torch.set_num_threads(1)
    start, sections = time.perf_counter(), []
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(options.processes, context, initializer=torch.set_num_threads, initargs=(1,)) as pool:
        lab = Laboratory(options.seeds, HORIZONS, pool.map)
        for check in CHECKS:
            sections.append(check(lab))
            verdicts = Counter(finding.verdict for finding in sections[-1].findings)
            print(f"{time.perf_counter() - start:4.0f} s  {sections[-1].name}: {dict(verdicts)}", flush=True)
    write_sections(sections, options.seeds, options.out)
    print(f"Wrote {options.out / 'claims.md'} and its figures.")
