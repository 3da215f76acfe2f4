import numpy as np
import pytest
import torch
from scipy import stats

from signsvrg import SignSGDPlus
from signsvrg.kernels.noise import coins, noise_key, stratified_key, uniform_noise

N = 1 << 18


def noise(seed=0, step=0, rank=0, offset=0, count=N):
    return uniform_noise(noise_key(seed, step, rank), offset, count).double().numpy()


def independence(first, second):
    """The p-value of a chi-squared test on a 32 × 32 grid, which sees more than correlation does."""
    cells, *_ = np.histogram2d(first, second, bins=32, range=[[-1, 1], [-1, 1]])
    return stats.chisquare(cells.ravel()).pvalue


@pytest.mark.parametrize("offset", [0, 2**32 - N // 2, 2**40])
def test_uniform(offset):
    values = noise(offset=offset)
    assert stats.kstest(values, stats.uniform(-1, 2).cdf).pvalue > 1e-3
    assert 0 < np.abs(values).min() < np.abs(values).max() < 1


def test_fine_bits_are_uniform_too():
    assert stats.chisquare(np.bincount((noise() * 2**23).astype(int) // 2 % 256)).pvalue > 1e-3


def test_one_coordinate_is_uniform_and_independent_over_steps():
    values = np.array([noise(step=step, offset=5, count=1)[0] for step in range(12_000)])
    assert stats.kstest(values, stats.uniform(-1, 2).cdf).pvalue > 1e-3
    assert independence(values[::2], values[1::2]) > 1e-3


@pytest.mark.parametrize("lag", [1, 2, 3, 8, 128, 784, 4096, 65_536, 2**31, 2**32])
def test_independent_across_coordinates(lag):
    assert independence(noise(), noise(offset=lag)) > 1e-4


def test_no_lag_is_correlated():
    count = 1 << 22
    correlations = np.fft.irfft(np.abs(np.fft.rfft(noise(count=count))) ** 2)[1 : count // 2] * 3 / count
    assert np.abs(correlations).max() < stats.norm.isf(0.01 / count) / count**0.5  # 1% over all lags


@pytest.mark.parametrize("field", ["seed", "step", "rank"])
def test_independent_across_keys(field):
    p_values = [independence(noise(**{field: value}), noise(**{field: value + 1})) for value in range(20)]
    assert min(p_values) > 1e-4
    assert stats.kstest(p_values, "uniform").pvalue > 1e-3
    shifted = np.fft.irfft(np.fft.rfft(noise()) * np.fft.rfft(noise(**{field: 1})).conj()) * 3 / N
    assert np.abs(shifted).max() < 5.5 / N**0.5


@pytest.mark.parametrize("step", [1, 1000, 2**40 + 1])
def test_stratified_noise_is_uniform_and_independent_within_a_step(step):
    own, other = (uniform_noise(stratified_key(0, step, rank), 0, N).double().numpy() for rank in range(2))
    assert stats.kstest(own, stats.uniform(-1, 2).cdf).pvalue > 1e-3
    assert independence(own, other) > 1e-3
    assert independence(own[::2], own[1::2]) > 1e-3


def test_the_independence_test_sees_uncorrelated_dependence():
    assert independence(noise(), 2 * np.abs(noise()) - 1) < 1e-9


def test_tensors_get_independent_noise_and_the_global_generator_is_untouched():
    tensors = [torch.nn.Parameter(torch.zeros(N)) for _ in range(2)]
    for tensor in tensors:
        tensor.grad = torch.zeros(N)
    state = torch.get_rng_state()
    SignSGDPlus([{"params": [tensor]} for tensor in tensors], lr=1, bound=1).step()
    assert abs((tensors[0] * tensors[1]).mean().item()) < 4 / N**0.5
    assert torch.equal(state, torch.get_rng_state())


def test_a_votes_coins_are_fair_at_every_bit_and_cut_anywhere():
    key = noise_key(1, 2, -1)
    stream = coins(key, 0, 2**18)
    bits = np.unpackbits(stream.numpy()).reshape(-1, 32).astype(float)
    limit = 4.5 / len(bits) ** 0.5
    assert abs(2 * bits.mean(axis=0) - 1).max() < limit
    assert abs(np.corrcoef(np.hstack([bits[1:], bits[:-1]]).T) - np.eye(64)).max() < limit
    assert torch.equal(coins(key, 800, 16), stream[800:816])
