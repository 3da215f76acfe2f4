"""The codec in plain PyTorch: slow, runs on any device, and reads like its formulas."""

import torch
from torch import Tensor

from signsvrg.kernels.onebit import interface
from signsvrg.kernels.onebit.interface import FACTOR_BIAS, FACTOR_SHIFT, HEADER, Feedback, Tiles
from signsvrg.kernels.reference import pack, unpack


def _to_bytes(sums: Tensor) -> Tensor:
    codes = ((sums.view(torch.int32) & 0x7FFFFFFF).long() + (1 << FACTOR_SHIFT - 1)) >> FACTOR_SHIFT
    return (codes - (codes.max() | 7).clamp(min=255) + 255).clamp(min=0).to(torch.uint8)


def _factors(codes: Tensor) -> Tensor:
    return ((codes.int() + FACTOR_BIAS) << FACTOR_SHIFT).view(torch.float32) * (codes > 0)


def _compress(u: Tensor, gain: float) -> Tensor:
    size = u.abs()
    row_bytes, column_bytes = _to_bytes(size.sum(dim=1)), _to_bytes(size.sum(dim=0))
    shape = torch.outer(_factors(row_bytes), _factors(column_bytes)).double()
    t = (gain if len(u) > 1 else 1) * (size * shape).sum() / shape.square().sum().clamp(min=2.0**-200)
    t = torch.where(t < interface.LARGEST_SCALE, t * (t >= interface.SMALLEST_SCALE), torch.nan)
    header = torch.stack([t, torch.ones_like(t)]).float().view(torch.uint8)
    signs = pack(torch.nn.functional.pad(u < 0, (0, -u.shape[1] % 8)).flatten())
    return torch.cat([header, row_bytes, column_bytes, signs])


def _expand(message: Tensor, rows: int, columns: int) -> Tensor:
    width = columns + -columns % 8
    header, r, c, signs, _ = message.tensor_split(
        [HEADER, HEADER + rows, HEADER + rows + columns, HEADER + rows + columns + rows * width // 8]
    )
    negative = unpack(signs, rows * width).view(rows, width)[:, :columns]
    return torch.outer(header.view(torch.float32)[0] * _factors(r), _factors(c)) * (1 - 2 * negative.float())


def _matrix(vector: Tensor, start: int, stride: int, rows: int, columns: int) -> Tensor:
    return vector[start:].as_strided((rows, columns), (stride, 1))


class ReferenceCodec:
    name = "reference"

    def encode(
        self, tiles: Tiles, values: Tensor, residuals: Tensor, unit: Tensor, gain: float, message: Tensor
    ) -> None:
        for start, stride, rows, columns, residual, at in tiles.rows:
            g, e = _matrix(values, start, stride, rows, columns), _matrix(residuals, residual, columns, rows, columns)
            packed = _compress(e + g * (1 / unit.double()).float(), gain)
            message[at : at + len(packed)] = packed

    def decode(
        self, tiles: Tiles, messages: Tensor, unit: Tensor, values: Tensor, feedback: Feedback | None = None
    ) -> None:
        for index, (start, stride, rows, columns, residual, at) in enumerate(tiles.rows):
            g = _matrix(values, start, stride, rows, columns)
            total = sum(_expand(message[at:], rows, columns) for message in messages)
            mean = total * (unit.double() / len(messages)).float()
            if feedback is not None:
                e, action = _matrix(feedback.residuals, residual, columns, rows, columns), feedback.actions[index]
                left = e + g * (1 / unit.double()).float() - _expand(feedback.sent[at:], rows, columns)
                e.copy_(torch.where(action == interface.COMMIT, left, e))
                mean = torch.where(action == interface.SKIP, g, mean)
            g.copy_(mean)
