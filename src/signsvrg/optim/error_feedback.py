"""EF-SignSGD, the paper's main rival."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT
from typing_extensions import override

from signsvrg.kernels.interface import Operand
from signsvrg.kernels.layout import flat
from signsvrg.norms import tensor_norm
from signsvrg.optim.base import SignOptimizer

RESIDUAL = "slice_residual"


class EFSignSGD(SignOptimizer):
    """SignSGD with error feedback (Karimireddy et al., 2019), with one scale for each tensor.

        p = e + γ·g
        Δ = mean(|p|)·sign(p)
        x ← (1 − γλ)·x − Δ,   e ← p − Δ

    γ is a learning rate as in SGD, not a step length. With `exchange="mean"`, each rank keeps its own e
    and all apply the mean Δ. Beyond four ranks, the rank that averages a slice compresses that mean
    again, with error feedback of its own. The arguments are those of `SignSGD`.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        *,
        weight_decay: float = 0.0,
        seed: int | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__(params, {"lr": lr, "weight_decay": weight_decay}, seed, backend)

    @override
    def _update(self, operands: list[Operand], parameters: list[Tensor]) -> None:
        errors = []
        for operand, parameter in zip(operands, parameters, strict=True):
            buffer = self._buffer(parameter, "error", operand.weights)
            if operand.gradient is not None and not self._overflow:
                buffer.add_(operand.gradient, alpha=operand.lr)
            errors.append(Operand(buffer, operand.offset, gradient=buffer, lr=1.0))
        scales = _mean_sizes(errors)
        culprit = next(iter(np.flatnonzero(~np.isfinite(scales)).tolist()), -1)
        if self._exchange is not None:
            self._update_together(operands, errors, scales, culprit)
            return
        if culprit >= 0:
            self._refuse(culprit)
        moving = [entry for entry in zip(operands, errors, scales.tolist(), strict=True) if entry[0].moves]
        steps = [replace(operand, gradient=error.weights, lr=scale) for operand, error, scale in moving]
        self._backend().step(steps, self._noise_key(), 1.0, commit=True)
        for _, error, scale in moving:
            error.weights.sub_(error.weights.sign(), alpha=scale)

    def _update_together(
        self, operands: list[Operand], errors: list[Operand], scales: np.ndarray, culprit: int
    ) -> None:
        assert self._exchange is not None
        header, bits = self._blank_message(operands)
        header.scales, header.culprit = scales.astype(np.float32), culprit
        self._backend().encode(errors, self._noise_key(), bits)
        merged, rows = self._send(header, bits, operands)
        if merged.overflow:
            return
        assert merged.scales is not None
        for operand, error in zip(operands, errors, strict=True):
            operand.lr = error.lr = float(operand.moves)
        self._subtract(errors, bits[None], header.scales[None])
        if self._exchange.sliced:
            self._relay_slices(operands, rows, merged.scales)
        else:
            self._subtract(operands, rows, merged.scales)

    def _relay_slices(self, operands: list[Operand], rows: Tensor, scales: np.ndarray) -> None:
        """Averages this rank's slice, compresses the mean to one bit again, and applies every rank's."""
        assert self._exchange is not None
        link, width = self._exchange.link, 8 * rows.shape[1]
        parameters = list(self._trainable())
        indices, residuals = [], []
        for index, piece in _pieces(operands, link.rank * width, width):
            state = self.state[parameters[index]]
            if RESIDUAL not in state or state[RESIDUAL].shape != piece.weights.shape:
                state[RESIDUAL] = torch.zeros_like(piece.weights)
            indices.append(index)
            residuals.append(Operand(state[RESIDUAL], piece.offset, gradient=state[RESIDUAL], lr=piece.lr))
        self._subtract(residuals, rows, -scales[:, indices])

        own_scales, bits = np.zeros(len(operands), dtype=np.float32), torch.zeros_like(rows[0])
        own_scales[indices] = _mean_sizes(residuals)
        self._backend().encode(residuals, self._noise_key(), bits)
        self._subtract(residuals, bits[None], own_scales[None, indices])
        front = torch.from_numpy(own_scales.view(np.uint8)).to(bits.device)
        gathered = link.all_gather(torch.cat([front, bits]))

        all_scales = gathered[:, : len(front)].cpu().numpy().copy().view(np.float32)
        found = [(r, *entry) for r in range(link.size) for entry in _pieces(operands, r * width, width)]
        pieces = [replace(piece, offset=rank * width + piece.offset) for rank, _, piece in found]
        piece_scales = np.array([[all_scales[rank, index] for rank, index, _ in found]])
        self._subtract(pieces, gathered[:, len(front) :].reshape(1, -1), piece_scales)

    def _subtract(self, operands: Sequence[Operand], planes: Tensor, scales: np.ndarray) -> None:
        """Moves each operand by the mean over the planes of scale·(±1). `scales` has a row for each plane."""
        shares = torch.from_numpy(scales.T.astype(np.float64) / len(planes))
        coefficients = torch.cat([-shares.sum(dim=1, keepdim=True), 2 * shares], dim=1)
        self._backend().apply(operands, planes, coefficients, 1.0, commit=True)


def _mean_sizes(operands: Sequence[Operand]) -> np.ndarray:
    sizes = [tensor_norm(operand.weights, 1) / max(operand.weights.numel(), 1) for operand in operands]
    return torch.stack([size.to(sizes[0].device) for size in sizes]).cpu().numpy() if sizes else np.zeros(0)


def _pieces(operands: Sequence[Operand], start: int, width: int) -> Iterator[tuple[int, Operand]]:
    """The parts of the operands that lie in a slice of the coordinates, with offsets from its start."""
    for index, operand in enumerate(operands):
        first, last = max(start, operand.offset), min(start + width, operand.offset + operand.weights.numel())
        if first < last:
            weights = flat(operand.weights)[first - operand.offset : last - operand.offset]
            yield index, Operand(weights, first - start, lr=operand.lr, keep=operand.keep)
