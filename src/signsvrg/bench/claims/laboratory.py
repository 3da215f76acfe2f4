"""Runs the shipped optimizers as Algorithm 1 does: true constants, and one index drawn with replacement a step."""

import pickle
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from signsvrg import SignSGD, SignSGDPlus, SignSVRG, VarianceReducer
from signsvrg.kernels.noise import noise_key, uniform_noise
from signsvrg.norms import conjugate
from signsvrg.theory import FiniteSum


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
