"""The solver's rule for one weight with its bias, written out in NumPy from docs/solver.md."""

import random

import numpy as np


def solve(w, loss_and_gradient, count, rounds):
    """Yields the weights at each snapshot. `loss_and_gradient(w, k)` is for batch k of `count`, which weigh alike."""
    q, plain_q = [np.eye(n) for n in w.shape], [np.eye(n) for n in w.shape]
    values, covariances = [np.ones(n) for n in w.shape], [None, None]
    log_s, moves, changes, last, signs = np.zeros_like(w), [], [], None, None
    epochs, epoch = -(-8 // count), 0
    steps = epochs * count
    for number in range(rounds):
        yield w.copy()
        stored = np.array([loss_and_gradient(w, k)[1] for k in range(count)])
        mu = stored.mean(axis=0)
        if last is None:
            gamma = min(0.01, 0.3 * np.linalg.norm(mu) / np.sqrt(np.square(stored).sum() / count))
        else:
            moves, changes = [*moves, w - last[0]][-5:], [*changes, mu - last[1]][-5:]
            gamma *= 8 ** np.clip(np.vdot(mu, moves[-1]) / np.vdot(last[1], moves[-1]) - 0.2, -1, 1)
            e = np.log((signs / sum(1 - t / steps for t in range(steps))) ** 2 + 0.001)
            log_s = 0.9 * log_s + 0.25 * (e - e.mean())
        last = w.copy(), mu

        if number < 4 or number % 3 == 0:
            whitened = stored @ (q[1] / np.sqrt(values[1])), stored.transpose(0, 2, 1) @ (q[0] / np.sqrt(values[0]))
            cosines = []
            for side, g in enumerate(whitened):
                c = sum(each @ each.T for each in g)
                c /= np.trace(c)
                c = covariances[side] = c if number == 0 else (covariances[side] + c) / 2
                scale = np.sqrt(np.minimum(np.quantile(np.diag(c), 0.9) / np.diag(c), 1))
                eigenvalues, vectors = np.linalg.eigh(c * np.outer(scale, scale))
                cosines.append((vectors.T @ plain_q[side]) ** 2)
                plain_q[side], q[side] = vectors, scale[:, None] * vectors
                values[side] = eigenvalues / eigenvalues.mean() + 0.001
            log_s = cosines[0] @ log_s @ cosines[1].T

        jump = 0
        if moves:
            units = [1 / np.sqrt(np.vdot(move, change)) for move, change in zip(moves, changes, strict=True)]
            s, y = (np.array([u * each.ravel() for u, each in zip(units, of, strict=True)]) for of in (moves, changes))
            curvatures, directions = np.linalg.eigh((s @ y.T + y @ s.T) / 2)
            for curvature, direction in zip(curvatures, directions.T @ s, strict=True):
                if curvature > 0.001 * curvatures.max():
                    jump -= (direction * np.vdot(direction, mu) / curvature).reshape(w.shape)

        order = [k for e in range(epoch, epoch + epochs) for k in random.Random(e).sample(range(count), count)]
        m, signs, epoch = 0, 0, epoch + epochs
        for t, k in enumerate(order):
            v = loss_and_gradient(w, k)[1] - stored[k] + mu
            m = 0.85 * m + 0.15 * v
            s = (1 - t / steps) * np.sign(q[0].T @ (0.15 * v + 0.85 * m) @ q[1])
            signs = signs + s
            w = w - gamma * q[0] @ (np.exp(log_s) * s) @ q[1].T + (jump if t == 0 else 0)
