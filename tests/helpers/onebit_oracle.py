"""The one-bit all-reduce as the docs state it, in NumPy and float64. It shares no code with the product."""

import math

import numpy as np

PACE = {1: 1, 2: 1 / 16}


def in_a_byte(sums):
    """Four significant bits, within 32 octaves of the largest."""
    mantissa, exponent = np.frexp(sums)
    rounded = np.ldexp(np.floor(mantissa * 16 + 0.5) / 16, exponent)
    return np.where(rounded > np.ldexp(1.0, np.frexp(rounded.max())[1] - 32), rounded, 0)


def compress_tile(u, gain=1.4, bits=1):
    columns = in_a_byte(np.abs(u).sum(axis=0))
    shape = np.outer(in_a_byte(np.abs(u).sum(axis=1)), columns)
    if bits == 2 and columns.any():
        shape *= np.where(np.abs(u) > 1.23 * np.outer(np.abs(u).sum(axis=1), columns / columns.sum()), 3.375, 1)
    scale = (np.abs(u) * shape).sum() / np.square(shape).sum() if shape.any() else 0
    return (gain if len(u) > 1 else 1) * scale * shape * np.where(u < 0, -1, 1)


def compress_matrix(u, side, *codec):
    q = np.zeros_like(u)
    height, width = (8 * math.ceil(n / math.ceil(n / side) / 8) for n in u.shape)
    for top in range(0, len(u), height):
        for left in range(0, u.shape[1], width):
            tile = np.s_[top : top + height, left : left + width]
            q[tile] = compress_tile(u[tile], *codec)
    return q


def compress(u, side, *codec):
    if u.ndim == 1 and u.size > 1024:
        width = 8 * math.ceil(u.size**0.5 / 8)
        body, rest = np.split(u, [u.size // width * width])
        return np.r_[compress_matrix(body.reshape(-1, width), side, *codec).ravel(), compress(rest, side, *codec)]
    matrix = np.atleast_2d(u.squeeze())
    return compress_matrix(matrix.reshape(len(matrix), -1), side, *codec).reshape(u.shape)


def all_reduce(steps, gain=1.4, bits=1):
    """`steps` has, for each step, every rank's gradient of one tensor in a small model. Yields what they all get."""
    residuals, owners = 0, 0
    for gradients in steps:
        side = 256 if len(gradients) <= 2 else 128
        g = np.array(gradients, dtype=np.float64)
        q = np.array([compress(u, side, gain, bits) for u in PACE[bits] * residuals + g])
        residuals, mean = residuals + g - q, q.mean(axis=0)
        if len(gradients) > 2:
            reply = compress(PACE[bits] * owners + mean, side, gain, bits)
            owners, mean = owners + mean - reply, reply
        yield mean
