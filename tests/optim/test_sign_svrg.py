"""SignSVRG against a literal transcription of Algorithm 1."""

import math

import numpy as np
import pytest
import torch
from helpers.finite_sum import SEED, X1, A, B, D, N, assert_mean_sign

from signsvrg import SignSGDPlus, SignSVRG, VarianceReducer
from signsvrg.kernels.noise import noise_key, uniform_noise


def algorithm_1(variant, lipschitz, q, radius, gamma, indices):
    """Yields x_{t+1} and k(t+1), for f_i(x) = log cosh(a_i·x − b_i)."""

    def grad_i(i, x):
        return np.tanh(A[i] @ x - B[i]) * A[i]

    def grad(x):
        return np.mean([grad_i(i, x) for i in range(N)], axis=0)

    p = math.inf if q == 1 else 1 if q == math.inf else q / (q - 1)
    x, k = X1, 1
    x_tilde, g = x, grad(x)
    for t, i in enumerate(indices):
        u = uniform_noise(noise_key(SEED, t, 0), 0, D).double().numpy()
        bound = lipschitz * np.linalg.norm(x - x_tilde, q) + (np.linalg.norm(g, p) if variant == 1 else np.abs(g))
        x_plus = x - gamma * np.sign(grad_i(i, x) - grad_i(i, x_tilde) + g + bound * u)
        if np.linalg.norm(x_plus - x_tilde, q) <= radius:
            x = x_plus
        else:
            k, x_tilde, g = k + 1, x, grad(x)
        yield x, k


class Problem:
    def __init__(self, scale=1.0, **options):
        # Two groups, since norms must run over both. 8 is a whole byte, so the noise has no gap.
        self.model = torch.nn.ParameterList(torch.tensor(part) for part in (X1[:8], X1[8:]))
        self.optimizer = SignSVRG([{"params": [part]} for part in self.model], seed=SEED, **options)
        a, b = torch.tensor(A), torch.tensor(B)

        def loss_fn(i):
            return scale * (a[i] @ torch.cat(list(self.model)) - b[i]).cosh().log().mean()

        self.reducer = VarianceReducer(
            self.model, self.optimizer, loss_fn, torch.arange(N).split(5), progress_bar=False
        )

    def step(self, i):
        self.reducer.backward(torch.tensor([i]))
        self.optimizer.step()
        return torch.cat(list(self.model)).detach().numpy()


@pytest.mark.parametrize("backend", ["reference", "numba"])
@pytest.mark.parametrize("variant", [1, 2])
@pytest.mark.parametrize("q", [1, 1.5, 2, math.inf])
@pytest.mark.parametrize("by", ["period", "radius"])
def test_step_for_step(backend, variant, q, by):
    gamma, period, indices = 0.02, 3.37, np.random.default_rng(1).integers(N, size=100)
    radius = period * gamma * D ** (1 / q)
    limit = {"period": period} if by == "period" else {"radius": radius}
    problem = Problem(lr=gamma, variant=variant, lipschitz=0.8, q=q, backend=backend, **limit)
    previous, previous_k = X1, 1
    for i, (expected, k) in zip(indices, algorithm_1(variant, 0.8, q, radius, gamma, indices), strict=True):
        x = problem.step(i)
        np.testing.assert_array_equal(x, expected)
        assert problem.optimizer.rejected_steps == k - 1
        assert problem.reducer.snapshots == previous_k
        assert k == previous_k or x.tobytes() == previous.tobytes()
        previous, previous_k = x, k
    assert k > 3


@pytest.mark.parametrize("q", [1, 2, math.inf])
def test_weight_decay_cannot_carry_a_single_pass_past_the_radius(q):
    problem = Problem(lr=0.02, lipschitz=0.1, q=q, period=6, weight_decay=1.5)
    for i in range(60):
        x = problem.step(i % N)
        snapshot = torch.cat(problem.reducer.state_dict()["snapshot"]["weights"]).numpy()
        assert np.linalg.norm(x - snapshot, q) <= 6 * 0.02 * D ** (1 / q)
        assert problem.optimizer.distance == pytest.approx(np.linalg.norm(x - snapshot, q))
    assert problem.optimizer.rejected_steps > 2


def test_period_one_makes_progress_despite_rounding():
    problem = Problem(lr=0.1, lipschitz=0.0, period=1)
    for i in range(20):
        problem.step(i % N)
    assert problem.optimizer.rejected_steps <= 10


def test_true_lipschitz_constant_gives_no_violations():
    problem = Problem(lr=0.02, lipschitz=float((A**2).max()), period=3)
    for i in range(100):
        problem.step(i % N)
        assert problem.optimizer.violation_rate == 0


def test_signsgd_plus_has_mean_sign_g_over_bound():
    levels = torch.linspace(-3, 3, 13)
    x = torch.nn.Parameter(torch.zeros(13, 50_000))
    x.grad = levels[:, None].expand_as(x).clone()
    SignSGDPlus([x], lr=1, bound=2).step()
    assert_mean_sign(-x.detach(), (levels / 2).clamp(-1, 1))


@pytest.mark.parametrize("variant", [1, 2])
def test_signsvrg_has_mean_sign_v_over_g(variant):
    mu, draws, lipschitz = torch.linspace(-2, 2, 9, dtype=torch.float64)[:, None], 50_000, 1e-5
    model = torch.nn.ParameterList([torch.zeros(9, draws, dtype=torch.float64)])
    (x,) = model
    optimizer = SignSVRG([x], lr=1, variant=variant, lipschitz=lipschitz)
    reducer = VarianceReducer(model, optimizer, lambda _: (mu * x).sum(), [torch.zeros(1)], progress_bar=False)
    for _ in range(2):
        before = x.detach().clone()
        reducer.backward(torch.zeros(1))
        optimizer.step()
    bound = lipschitz * before.abs().sum() + (mu.abs().max() if variant == 1 else mu.abs())
    assert_mean_sign(before - x.detach(), (mu / bound)[:, 0])


def test_automatic_lipschitz_ignores_the_scale_of_the_loss():
    problems = [Problem(scale, lr=0.01, period=8) for scale in (2.0**-40, 1.0, 2.0**40)]
    for i in range(60):
        small, usual, large = (problem.step(i % N) for problem in problems)
    np.testing.assert_array_equal(small, usual)
    np.testing.assert_array_equal(large, usual)


@pytest.mark.parametrize("curvature", [1e-3, 1.0, 1e6])
def test_automatic_lipschitz_meets_its_target_within_tens_of_steps(curvature):
    slope, batches = torch.randn(5000), list(torch.randn(64, 1, 5000))
    slope *= torch.rand(5000) ** 8
    model = torch.nn.ParameterList([torch.zeros(5000)])
    (x,) = model
    optimizer = SignSVRG([x], lr=0.01, period=1000, violation_target=0.1)

    def loss_fn(batch):
        return (slope * x + curvature * batch * x**2).sum()

    reducer, rates = VarianceReducer(model, optimizer, loss_fn, batches, progress_bar=False), []
    for batch in batches:
        reducer.backward(batch)
        optimizer.step()
        rates.append(optimizer.violation_rate)
    assert np.mean(rates[44:]) == pytest.approx(0.1, abs=0.04)


def test_automatic_lipschitz_has_a_floor():
    problem, values = Problem(lr=1e-5, variant=1, q=math.inf), []
    for i in range(60):
        problem.step(i % N)
        values.append(problem.optimizer.lipschitz)
    assert 0 < values[-1] == values[-10] < values[1] * 1e-5
