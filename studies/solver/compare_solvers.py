"""Measures `minimize` with its defaults against L-BFGS, tuned Adam and scikit-learn, and prints tables.

    python studies/solver/compare_solvers.py ROOT passes a9a pinn   # passes to 1e-8, and the gap after 60 passes
    python studies/solver/compare_solvers.py ROOT seconds fashion   # against scikit-learn; run it alone
    python studies/solver/compare_solvers.py ROOT scaling features  # a tenth of the samples against all

ROOT has MNIST/raw, FashionMNIST/raw, libsvm/NAME.bz2 and cifar10-jpeg. Every loss is evaluated in float64, outside
the clock, and gradients are counted where the loss is called.
"""

import argparse
import copy
import itertools
import math
import statistics
import time
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import torch
from problems import HELD_OUT, PROBES, TUNED, Problem, probe
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from signsvrg import EigenSign, in_extra_pass, minimize

BUDGET = 60  # passes, after which methods that do not stop are compared
NOT_CONVEX = ("completion", "pinn")


class Point(NamedTuple):
    passes: float
    seconds: float
    loss: float


def exact(problem: Problem, model: nn.Module) -> float:
    return problem.loss(copy.deepcopy(model).double(), *in_float64(problem.columns)).item()


def in_float64(columns: Iterable[Tensor]) -> list[Tensor]:
    return [column.double() if column.is_floating_point() else column for column in columns]


def shuffled_batches(problem: Problem) -> list[list[Tensor]]:
    order = torch.randperm(len(problem.columns[0]))
    return [[column[part] for column in problem.columns] for part in order.split(problem.batch_size)]


def solver(problem: Problem, max_passes: float = 1000) -> tuple[list[Point], bool]:
    """A snapshot's weights are credited with all the work up to the end of its own pass."""
    model, batches, samples = copy.deepcopy(problem.model), shuffled_batches(problem), len(problem.columns[0])
    snapshots: list[tuple[float, float, dict[str, Tensor]]] = []
    evaluated = in_passes = 0

    def loss(batch: list[Tensor]) -> Tensor:
        nonlocal evaluated, in_passes
        evaluated += len(batch[0])
        in_passes += len(batch[0]) * in_extra_pass()
        if in_extra_pass() and in_passes % samples == 0:
            snapshots.append((evaluated / samples, time.perf_counter() - start, copy.deepcopy(model.state_dict())))
        return problem.loss(model, *batch)

    start = time.perf_counter()
    converged = minimize(model, loss, batches, max_passes=max_passes, progress_bar=False).converged
    way = []
    for passes, seconds, weights in snapshots:
        model.load_state_dict(weights)
        way.append(Point(passes, seconds, exact(problem, model)))
    return way, converged


def lbfgs(problem: Problem, max_passes: int, enough: float = -math.inf) -> list[Point]:
    """In float64, which only helps its line search."""
    model, columns, way = copy.deepcopy(problem.model).double(), in_float64(problem.columns), list[Point]()
    limits = {"max_iter": max_passes, "max_eval": max_passes, "tolerance_grad": 0, "tolerance_change": 0}
    optimizer = torch.optim.LBFGS(model.parameters(), history_size=50, line_search_fn="strong_wolfe", **limits)

    def closure() -> Tensor:
        optimizer.zero_grad()
        (loss := problem.loss(model, *columns)).backward()
        way.append(Point(len(way) + 1, time.perf_counter() - start, loss.item()))
        if loss < enough and len(way) >= BUDGET:
            raise TimeoutError
        return loss

    start = time.perf_counter()
    with suppress(TimeoutError):
        optimizer.step(closure)
    return way


def decayed(problem: Problem, make: Callable[..., torch.optim.Optimizer], lr: float, power: int, passes: int) -> float:
    """The loss after shuffled epochs whose rate falls to zero with this power of the time left."""
    model = copy.deepcopy(problem.model)
    optimizer, steps = make(model, lr), passes * len(shuffled_batches(problem))
    for step, batch in enumerate(batch for _ in range(passes) for batch in shuffled_batches(problem)):
        optimizer.param_groups[0]["lr"] = lr * (1 - step / steps) ** power
        optimizer.zero_grad()
        if not (loss := problem.loss(model, *batch)).isfinite():
            return math.inf
        loss.backward()
        optimizer.step()
    return exact(problem, model)


def adam(model: nn.Module, lr: float) -> torch.optim.Optimizer:
    return torch.optim.Adam(model.parameters(), lr, (0.9, 0.99), eps=1e-12, fused=True)


def tuned(problems: list[Problem], make: Callable[..., torch.optim.Optimizer], passes: int) -> tuple[list[float], str]:
    """On the first seed, rates a factor of 3 apart are tried until the best has a worse one on both sides."""
    tried: dict[tuple[int, int], float] = {}
    best = (0, 2)
    while wanted := {(best[0], 1), (best[0], 2), (best[0] - 1, best[1]), (best[0] + 1, best[1])} - tried.keys():
        tried |= {(rung, power): decayed(problems[0], make, 0.03 * 3**rung, power, passes) for rung, power in wanted}
        best = min(tried, key=tried.__getitem__)
    lr = 0.03 * 3 ** best[0]
    others = [decayed(problem, make, lr, best[1], passes) for problem in problems[1:]]
    return [tried[best], *others], f"{lr:.2g}"


def first(way: list[Point], aim: float) -> Point:
    return next((point for point in way if point.loss <= aim), Point(math.inf, math.inf, math.inf))


def after(way: list[Point], passes: float) -> float:
    return min(point.loss for point in way if point.passes <= passes)


def listed(values: Iterable[float]) -> str:
    return ", ".join(f"{value:.0f}" if value < math.inf else "never" for value in values)


def seeded(build: Callable[[], Problem], seeds: int = 3) -> list[Problem]:
    return [(torch.manual_seed(seed), build())[1] for seed in range(seeds)]


def compare_passes(name: str, build: Callable[[], Problem]) -> None:
    problems, passes = seeded(build), 200 if name in NOT_CONVEX else BUDGET
    ways, verdicts = zip(*(solver(each, passes if name in NOT_CONVEX else 1000) for each in problems), strict=True)
    ends = {"solver": [after(way, passes) for way in ways]}
    ends["Adam"], rate = tuned(problems, adam, passes)
    if name in NOT_CONVEX:
        ends["L-BFGS"] = [after(lbfgs(each, passes), passes) for each in problems]
        ends["EigenSign"], own = tuned(problems, lambda m, lr: EigenSign(m, lr, rotate=lambda *_: True), passes)
        cells = (f"{method} {', '.join(f'{loss:.6g}' for loss in losses)}" for method, losses in ends.items())
        print(f"| `{name}` after {passes} passes | {' | '.join(cells)} | rates {rate}, {own} | {verdicts}", flush=True)
        return
    # The least value comes from L-BFGS in float64, started where the solver in float64 has ended.
    precise = replace(problems[0], model=copy.deepcopy(problems[0].model).double())
    precise.columns = tuple(in_float64(precise.columns))
    minimize(precise.model, lambda b: precise.loss(precise.model, *b), shuffled_batches(precise), progress_bar=False)
    least = after(lbfgs(precise, 200), math.inf)
    rival = lbfgs(problems[0], 2000, least + 1e-8)
    ends["L-BFGS"] = [after(rival, passes)]
    cells = [
        listed(first(way, least + 1e-8).passes for way in ways),
        listed([first(rival, least + 1e-8).passes]),
        listed(way[-1].passes for way in ways),
        *(f"{statistics.median(ends[method]) - least:.0e}" for method in ("solver", "L-BFGS", "Adam")),
    ]
    print(f"| `{name}` | {' | '.join(cells)} | least {least!r}, Adam's rate {rate}, {verdicts}", flush=True)


def scikit_learn(problem: Problem, name: str, aim: float, most_seconds: float) -> str:
    """The seconds of the shortest fit that reaches `aim`, among those whose iterations grow by half each time."""
    x, y = (column.numpy() for column in problem.columns)
    model, iterations = copy.deepcopy(problem.model), {"lbfgs": 200, "newton-cholesky": 1}.get(name, 8)
    while True:
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            fitted = LogisticRegression(solver=name, tol=0, max_iter=iterations, random_state=0).fit(x, y)
        seconds = time.perf_counter() - start
        model.load_state_dict({"weight": torch.tensor(fitted.coef_), "bias": torch.tensor(fitted.intercept_)})
        gap = exact(problem, model) - aim + 1e-4
        print(f"  {name}, {iterations} iterations: {seconds:.1f} s, {gap:.1e} above the least", flush=True)
        if gap <= 1e-4 or seconds > most_seconds or fitted.n_iter_.max() < iterations:
            return f"{seconds:.0f} s" if gap <= 1e-4 else f"{gap:.0e} after {seconds:.0f} s"
        iterations += 1 if name.startswith("newton") else iterations // 2


def newtons_least(problem: Problem) -> float:
    """Steps in float64 with one Hessian, from where the solver has come in 40 passes."""
    model = copy.deepcopy(problem.model)
    minimize(model, lambda b: problem.loss(model, *b), shuffled_batches(problem), max_passes=40, progress_bar=False)
    x = nn.functional.pad(problem.columns[0], (0, 1), value=1)
    chances, width = model(problem.columns[0]).detach().softmax(dim=1), x.shape[1]
    hessian = torch.zeros(10, width, 10, width, dtype=torch.float64)
    for i, j in itertools.combinations(range(10), 2):
        rows = (x * (chances[:, i] * chances[:, j]).sqrt()[:, None])[chances[:, i] * chances[:, j] > 3e-5]
        block = rows.T @ rows / len(x)
        for first_class, second_class, sign in (i, i, 1), (j, j, 1), (i, j, -1), (j, i, -1):
            hessian[first_class, :, second_class] += sign * block
    factor = torch.linalg.cholesky(hessian.view(10 * width, -1) + 1.2 * torch.eye(10 * width) / len(x))
    model, columns = model.double(), in_float64(problem.columns)
    for _ in range(8):
        weight, bias = torch.autograd.grad(problem.loss(model, *columns), model.parameters())
        step = torch.cholesky_solve(torch.cat([weight, bias[:, None]], dim=1).view(-1, 1), factor).view(10, -1)
        model.weight.data -= step[:, :-1]
        model.bias.data -= step[:, -1]
    return exact(problem, model)


def compare_seconds(name: str, build: Callable[[], Problem]) -> None:
    least = newtons_least(problem := build())
    model, batches, start = copy.deepcopy(problem.model), shuffled_batches(problem), time.perf_counter()
    for batch in 3 * batches:
        problem.loss(model, *batch).backward()
    plain = (time.perf_counter() - start) / 3
    ways = [(torch.manual_seed(seed), solver(problem, 70)[0])[1] for seed in range(3)]
    print(f"{name}: least {least!r}; a plain pass takes {plain:.2f} s")
    for gap in 1e-4, 1e-6:
        points = [first(way, least + gap) for way in ways]
        print(f"  to {gap:g}: passes {listed(p.passes for p in points)}; s {[round(p.seconds, 1) for p in points]}")
    print(f"  its passes take {[round(way[-1].seconds / way[-1].passes, 2) for way in ways]} s", flush=True)
    most = 4 * statistics.median(first(way, least + 1e-4).seconds for way in ways)
    for rival in "newton-cg", "lbfgs", "saga", "newton-cholesky":
        print(f"{name}, {rival}: {scikit_learn(problem, rival, least + 1e-4, most)}", flush=True)


def compare_sizes(name: str, build: Callable[[], Problem]) -> None:
    x, y = build().columns
    for every in 10, 1:
        problem, start = probe(x[::every].clone(), y[::every].clone()), time.perf_counter()
        loader = DataLoader(TensorDataset(*problem.columns), problem.batch_size, shuffle=True)
        result = minimize(problem.model, lambda b, p=problem: p.loss(p.model, *b), loader, progress_bar=False)
        print(f"{name}, {len(loader.dataset):,} samples: {time.perf_counter() - start:.1f} s, {result}", flush=True)


if __name__ == "__main__":
    studies = {"passes": compare_passes, "seconds": compare_seconds, "scaling": compare_sizes}
    builders = TUNED | HELD_OUT | PROBES
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("root", type=Path)
    parser.add_argument("study", choices=studies)
    parser.add_argument("problems", nargs="+", choices=builders)
    given = parser.parse_args()
    for problem_name in given.problems:
        studies[given.study](problem_name, lambda name=problem_name: builders[name](given.root))
