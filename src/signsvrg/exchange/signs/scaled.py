"""Applies the ranks' signs where each tensor has a scale, as with error feedback."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from signsvrg.exchange.comm.link import Transport
from signsvrg.kernels.layout import flat
from signsvrg.kernels.table import GRADIENT, OFFSET, Table
from signsvrg.optim.stepping import Step, mean_sizes, without_decay
from signsvrg.transfer import upload

RESIDUAL = "slice_residual"


class _Piece(NamedTuple):
    """The part of a tensor that lies in one rank's slice of the coordinates."""

    rank: int
    row: int
    offset: int
    weights: Tensor


def subtract(step: Step, table: Table, planes: Tensor, scales: Tensor, rates: Tensor) -> None:
    """Moves each row by the mean over the planes of scale·(±1). `scales` has a row for each plane."""
    shares = scales.T.double() / len(planes)
    coefficients = torch.cat([-shares.sum(dim=1, keepdim=True), 2 * shares], dim=1)
    step.backend.apply(table, planes, coefficients, 1.0, True, rates)


def subtract_mean(
    step: Step, transport: Transport, rows: Tensor, scales: Tensor, rates: Tensor, states: list[dict]
) -> None:
    """The owner of a slice compresses its mean to one bit again, with a residual that it keeps in `states`."""
    if not transport.sliced:
        subtract(step, step.table, rows, scales, rates)
        return
    width = 8 * rows.shape[1]
    pieces = list(_pieces(step.table, width))
    own_scales, bits = torch.zeros_like(scales[0]), torch.zeros_like(rows[0])
    if own := [piece for piece in pieces if piece.rank == transport.own]:
        for piece in own:
            state = states[piece.row]
            if RESIDUAL not in state or state[RESIDUAL].shape != piece.weights.shape:
                state[RESIDUAL] = torch.zeros_like(piece.weights)
        residuals = Table([states[piece.row][RESIDUAL] for piece in own], [piece.offset % width for piece in own])
        residuals.put(GRADIENT, residuals.weights)
        index = upload(np.array([piece.row for piece in own]), rows.device)
        own_rates = without_decay(rates[index])
        subtract(step, residuals, rows, -scales[:, index], own_rates)
        own_scales[index] = mean_sizes(residuals).float()
        step.backend.encode(residuals, step.key, bits)
        subtract(step, residuals, bits[None], own_scales[None, index], own_rates)
    gathered = transport.gather(torch.cat([own_scales.view(torch.uint8), bits]))()

    all_scales = gathered[:, : own_scales.nbytes].contiguous().view(torch.float32)
    rank, row = upload(np.array([piece[:2] for piece in pieces], dtype=np.int64).reshape(-1, 2), rows.device).T
    table = Table([piece.weights for piece in pieces], [piece.offset for piece in pieces])
    subtract(step, table, gathered[:, own_scales.nbytes :].reshape(1, -1), all_scales[rank, row][None], rates[row])


def _pieces(table: Table, width: int) -> Iterator[_Piece]:
    for row, (weights, start) in enumerate(zip(table.weights, table.addresses[:, OFFSET].tolist(), strict=True)):
        first, end = start, start + weights.numel()
        while first < end:
            last = min(end, first - first % width + width)
            yield _Piece(first // width, row, first, flat(weights)[first - start : last - start])
            first = last
