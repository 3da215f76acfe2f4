"""Applies the ranks' signs where each tensor has a scale, as with error feedback."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from signsvrg.exchange.stepping import Step, mean_sizes
from signsvrg.exchange.transport import Transport
from signsvrg.kernels.interface import Operand
from signsvrg.kernels.layout import flat

RESIDUAL = "slice_residual"


def subtract(step: Step, operands: Sequence[Operand], planes: Tensor, scales: np.ndarray) -> None:
    """Moves each operand by the mean over the planes of scale·(±1). `scales` has a row for each plane."""
    shares = torch.from_numpy(scales.T.astype(np.float64) / len(planes))
    coefficients = torch.cat([-shares.sum(dim=1, keepdim=True), 2 * shares], dim=1)
    step.backend.apply(operands, planes, coefficients, 1.0, commit=True)


def subtract_mean(step: Step, transport: Transport, rows: Tensor, scales: np.ndarray, states: list[dict]) -> None:
    """The owner of a slice compresses its mean to one bit again, with a residual that it keeps in `states`."""
    operands, width = step.operands, 8 * rows.shape[1]
    if not transport.sliced:
        subtract(step, operands, rows, scales)
        return
    indices, residuals = [], []
    for index, piece in _pieces(operands, transport.own * width, width):
        state = states[index]
        if RESIDUAL not in state or state[RESIDUAL].shape != piece.weights.shape:
            state[RESIDUAL] = torch.zeros_like(piece.weights)
        indices.append(index)
        residuals.append(Operand(state[RESIDUAL], piece.offset, gradient=state[RESIDUAL], lr=piece.lr))
    subtract(step, residuals, rows, -scales[:, indices])

    own_scales, bits = np.zeros(len(operands), dtype=np.float32), torch.zeros_like(rows[0])
    own_scales[indices] = mean_sizes(residuals)
    step.backend.encode(residuals, step.key, bits)
    subtract(step, residuals, bits[None], own_scales[None, indices])
    front = torch.from_numpy(own_scales.view(np.uint8)).to(bits.device)
    gathered = transport.collect(torch.cat([front, bits]))()

    all_scales = gathered[:, : len(front)].cpu().numpy().copy().view(np.float32)
    found = [(r, *entry) for r in range(transport.parts) for entry in _pieces(operands, r * width, width)]
    pieces = [replace(piece, offset=rank * width + piece.offset) for rank, _, piece in found]
    piece_scales = np.array([[all_scales[rank, index] for rank, index, _ in found]])
    subtract(step, pieces, gathered[:, len(front) :].reshape(1, -1), piece_scales)


def _pieces(operands: Sequence[Operand], start: int, width: int) -> Iterator[tuple[int, Operand]]:
    """The parts of the operands that lie in a slice of the coordinates, with offsets from its start."""
    for index, operand in enumerate(operands):
        first, last = max(start, operand.offset), min(start + width, operand.offset + operand.weights.numel())
        if first < last:
            weights = flat(operand.weights)[first - operand.offset : last - operand.offset]
            yield index, Operand(weights, first - start, lr=operand.lr, keep=operand.keep)
