"""AdaptiveSignSVRG against a transcription of its update rule, and the defaults that it brings."""

import numpy as np
import pytest
import torch
from helpers.finite_sum import SEED, X1, A, B, D, N, assert_mean_sign
from helpers.oracle import Regression, assert_v, fit, loader, network

from signsvrg import AdaptiveSignSVRG, SVRGCallback, VarianceReducer
from signsvrg.kernels.noise import noise_key, uniform_noise


@pytest.mark.parametrize("backend", ["reference", "numba"])
@pytest.mark.parametrize("beta", [0, 0.8])
def test_step_for_step(backend, beta):
    def gradient(x, i):
        return A[i].T @ np.tanh(A[i] @ x - B[i]) / len(i)

    def alpha(step):
        return 0.3 + step / 100

    def loss_fn(i):
        return (torch.tensor(A)[i] @ model[0] - torch.tensor(B)[i]).cosh().log().mean()

    model = torch.nn.ParameterList([torch.tensor(X1)])
    optimizer = AdaptiveSignSVRG(
        model, 0.02, momentum=beta, peak_decay=0.9, weight_decay=0.1, seed=SEED, backend=backend
    )
    options = {"every_n_steps": 7, "coefficient": alpha, "reference_batches": "all", "progress_bar": False}
    reducer = VarianceReducer(model, optimizer, loss_fn, torch.arange(N).split(5), **options)
    x, m, peak = X1, 0, 0
    first_noise = uniform_noise(noise_key(SEED, 0, 0), 0, D).double().numpy()
    for t, i in enumerate(np.random.default_rng(1).integers(N, size=(60, 2))):
        if t % 7 == 0:
            snapshot, mu = x, gradient(x, np.arange(N))
        m = beta * m + (1 - beta) * (gradient(x, i) - alpha(t) * (gradient(snapshot, i) - mu))
        amplitude = np.abs(alpha(t) * mu) + peak
        noise = (first_noise + 1 + t * (5**0.5 - 1)) % 2 - 1
        x = (1 - 0.002) * x - 0.02 * np.sign(m + amplitude * noise)
        peak = np.maximum(0.9 * peak, np.abs(m - alpha(t) * mu))

        reducer.backward(torch.tensor(i))
        optimizer.step()
        np.testing.assert_allclose(model[0].detach(), x, rtol=0, atol=1e-13)
        assert optimizer.violation_rate == np.mean(np.abs(m) > amplitude)


def test_the_amplitude_comes_from_past_steps_only():
    """After a gradient of 2, the mean sign is g / 2. An amplitude that had seen g would shrink it beyond ±2."""
    levels = torch.linspace(-3, 3, 13)[:, None]
    model = torch.nn.ParameterList([torch.zeros(13, 50_000)])
    optimizer = AdaptiveSignSVRG(model, lr=1, momentum=0)
    reducer = VarianceReducer(model, optimizer, lambda slope: (slope * model[0]).sum(), [levels], coefficient=0)
    for slope in (torch.full_like(levels, 2), levels):
        before = model[0].detach().clone()
        reducer.backward(slope)
        optimizer.step()
    assert_mean_sign(before - model[0].detach(), (levels[:, 0] / 2).clamp(-1, 1))


def test_a_coordinate_whose_gradient_falls_silent_stays_in_place():
    """Independent noise would take the median coordinate 13 steps away."""
    model = torch.nn.ParameterList([torch.zeros(1000)])
    optimizer = AdaptiveSignSVRG(model, lr=1, momentum=0)
    reducer = VarianceReducer(model, optimizer, lambda slope: slope * model[0].sum(), [torch.zeros(1)], coefficient=0)
    for slope in torch.tensor([1.0] + [0.0] * 400)[:, None]:
        reducer.backward(slope)
        optimizer.step()
    assert 0 < (model[0] + 1).abs().max() <= 6


def adaptive():
    return Regression(optimizer=lambda parameters: AdaptiveSignSVRG(parameters, 0.01))


def test_it_steps_on_v():
    assert_v(network(), fit(adaptive(), loader(), SVRGCallback(3, 0.5)), alpha=0.5)


@pytest.mark.parametrize(
    ("options", "window", "snapshots", "batches"),
    [
        ({}, 1, 3, 32),
        ({}, 2, 3, 64),
        ({"every_n_steps": 10}, 1, 5, 16),
        ({"reference_batches": 3}, 1, 3, 3),
        ({"reference_batches": "all"}, 1, 1, 92),
    ],
)
def test_default_snapshots(options, window, snapshots, batches):
    callback, data = SVRGCallback(**options), torch.utils.data.DataLoader([*loader().dataset] * 4)
    fit(adaptive(), data, callback, max_steps=41, accumulate_grad_batches=window)
    assert (callback.metrics()["snapshots"], callback.metrics()["full_pass_samples"]) == (
        snapshots,
        snapshots * batches,
    )


def test_it_refuses_plain_gradients():
    parameter = torch.nn.Parameter(torch.ones(2))
    parameter.grad = torch.ones(2)
    with pytest.raises(RuntimeError, match=r"AdaptiveSignSVRG needs .*SVRGCallback"):
        AdaptiveSignSVRG([parameter], 0.1).step()
    with pytest.raises(ValueError, match="peak_decay: 1"):
        AdaptiveSignSVRG([parameter], 0.1, peak_decay=1)
