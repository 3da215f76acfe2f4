"""EigenSign's rule for one matrix, written out with whole matrices and with the covariances in the standard basis."""

import torch

from signsvrg.kernels.noise import stratified_key, uniform_noise


def only_blocks(matrix, size):
    return torch.block_diag(*(matrix[i : i + size, i : i + size] for i in range(0, len(matrix), size)))


def eigenvalues(covariance, basis):
    """As the current basis sees them, relative to their mean and damped."""
    values = (basis.T @ covariance @ basis).diagonal()
    return (values / values.mean() if values.any() else torch.ones_like(values)) + 1e-3


def inverse(covariance, basis):
    return basis @ torch.diag(1 / eigenvalues(covariance, basis)) @ basis.T


def lengths(covariance, basis):
    powers = eigenvalues(covariance, basis) ** (-1 / 8)
    return torch.diag(powers / powers.square().mean().sqrt())


def eigenvectors(covariance, size, like):
    """An eigenvector's sign is arbitrary, and decides which way its noise points. So it is taken from `like`."""
    blocks = (covariance[i : i + size, i : i + size] for i in range(0, len(covariance), size))
    basis = torch.block_diag(*(torch.linalg.eigh(block).eigenvectors for block in blocks))
    return basis * (basis * like).sum(dim=0).sign()


class Transcription:
    def __init__(self, weights, lr, momentum, noise, refresh_every, weight_decay, seed, number=0, blocks=None):
        self.W, self.lr, self.beta, self.noise, self.every = (
            weights.detach().clone(),
            lr,
            momentum,
            noise,
            refresh_every,
        )
        self.decay, self.seed, self.offset, self.t = weight_decay, seed, number << 32, 0
        self.m, self.A = torch.zeros_like(self.W), torch.zeros_like(self.W)
        self.QL, self.QR = (torch.eye(side, dtype=self.W.dtype) for side in self.W.shape)
        self.L, self.R = 0 * self.QL, 0 * self.QR
        self.blocks = blocks or self.W.shape

    def step(self, v, signs_like):
        U = uniform_noise(stratified_key(self.seed, self.t, 0), self.offset, v.numel()).view(v.shape).to(v.dtype)
        self.m = self.beta * self.m + (1 - self.beta) * v
        u = (1 - self.beta) * v + self.beta * self.m
        r = self.QL.T @ u @ self.QR
        signs = torch.sign(r + self.noise * self.A * U)
        DL, DR = lengths(self.L, self.QL), lengths(self.R, self.QR)
        self.W = (1 - self.lr * self.decay) * self.W - 0.3 * self.lr * self.QL @ DL @ signs @ DR @ self.QR.T
        self.A = torch.maximum(0.98 * self.A, r.abs())
        self.t += 1
        renews = self.t <= 5 or self.t % self.every == 0
        if renews or self.t % 5 == 0:
            u = u / r.abs().max()
            self.L, self.R = (
                0.8 * self.L + 0.2 * only_blocks(u @ inverse(self.R, self.QR) @ u.T, self.blocks[0]),
                0.8 * self.R + 0.2 * only_blocks(u.T @ inverse(self.L, self.QL) @ u, self.blocks[1]),
            )
        if renews:
            self.QL, self.QR = map(eigenvectors, (self.L, self.R), self.blocks, signs_like)
