"""A small finite sum on which the paper's algorithm can be transcribed, and a test of a sign's mean."""

import numpy as np

N, D, SEED = 12, 13, 5
RANDOM = np.random.default_rng(0)
A, B, X1 = RANDOM.normal(size=(N, D)), RANDOM.normal(size=N), RANDOM.normal(size=D)


def assert_mean_sign(signs, expected):
    """Each row holds many draws for one value of v/G."""
    error = ((1 - expected**2) / signs.shape[1]).sqrt()
    assert ((signs.mean(dim=1) - expected).abs() <= 4.5 * error + 1e-6).all()
