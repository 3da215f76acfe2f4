"""The codec in plain PyTorch: slow, runs on any device, and reads like its formulas."""

import torch
from torch import Tensor

from signsvrg.kernels import codec
from signsvrg.kernels.codec import FACTOR_BIAS, FACTOR_SHIFT, HEADER, Feedback, Tiles
from signsvrg.kernels.step.reference import pack, unpack


def _to_bytes(sums: Tensor) -> Tensor:
    codes = ((sums.view(torch.int32) & 0x7FFFFFFF).long() + (1 << FACTOR_SHIFT - 1)) >> FACTOR_SHIFT
    return (codes - (codes.max() | 7).clamp(min=255) + 255).clamp(min=0).to(torch.uint8)


def _factors(codes: Tensor) -> Tensor:
    return ((codes.int() + FACTOR_BIAS) << FACTOR_SHIFT).view(torch.float32) * (codes > 0)


def _compress(u: Tensor, gain: float, bits: int) -> Tensor:
    size = u.abs()
    row_bytes, column_bytes = _to_bytes(size.sum(dim=1)), _to_bytes(size.sum(dim=0))
    shape = torch.outer(_factors(row_bytes), _factors(column_bytes)).double()
    planes = [u < 0]
    if bits == 2:
        c = _factors(column_bytes)
        split = (codec.SPLIT / c.double().sum().clamp(min=2.0**-100)).float()
        planes.append(size > torch.outer(split * size.sum(dim=1), c))
        shape = shape * torch.where(planes[1], codec.HIGH, 1.0)
    t = (gain if len(u) > 1 else 1) * (size * shape).sum() / shape.square().sum().clamp(min=2.0**-200)
    t = torch.where(t < codec.LARGEST_SCALE, t * (t >= codec.SMALLEST_SCALE), torch.nan)
    header = torch.stack([t, torch.ones_like(t)]).float().view(torch.uint8)
    signs = pack(torch.nn.functional.pad(torch.cat(planes), (0, -u.shape[1] % 8)).flatten())
    return torch.cat([header, row_bytes, column_bytes, signs])


def _expand(message: Tensor, rows: int, columns: int, bits: int) -> Tensor:
    width, front = columns + -columns % 8, HEADER + rows + columns
    header, r, c, packed, _ = message.tensor_split([HEADER, HEADER + rows, front, front + bits * rows * width // 8])
    planes = unpack(packed, bits * rows * width).view(bits, rows, width)[:, :, :columns].float()
    q = torch.outer(header.view(torch.float32)[0] * _factors(r), _factors(c)) * (1 - 2 * planes[0])
    return q if bits == 1 else q * (1 + (codec.HIGH - 1) * planes[1])


def _matrix(vector: Tensor, start: int, stride: int, rows: int, columns: int) -> Tensor:
    return vector[start:].as_strided((rows, columns), (stride, 1))


class ReferenceCodec:
    name = "reference"

    def encode(
        self, tiles: Tiles, values: Tensor, residuals: Tensor, unit: Tensor, gain: float, message: Tensor
    ) -> None:
        for start, stride, rows, columns, residual, at in tiles.rows:
            g, e = _matrix(values, start, stride, rows, columns), _matrix(residuals, residual, columns, rows, columns)
            packed = _compress(e * codec.PACE[tiles.bits] + g * (1 / unit.double()).float(), gain, tiles.bits)
            message[at : at + len(packed)] = packed

    def decode(
        self, tiles: Tiles, messages: Tensor, unit: Tensor, values: Tensor, feedback: Feedback | None = None
    ) -> None:
        for index, (start, stride, rows, columns, residual, at) in enumerate(tiles.rows):
            g = _matrix(values, start, stride, rows, columns)
            total = sum(_expand(message[at:], rows, columns, tiles.bits) for message in messages)
            mean = total * (unit.double() / len(messages)).float()
            if feedback is not None and residual != codec.NO_RESIDUAL:
                e = _matrix(feedback.residuals, residual, columns, rows, columns)
                left = e + g * (1 / unit.double()).float() - _expand(feedback.sent[at:], rows, columns, tiles.bits)
                e.copy_(torch.where(feedback.actions[index] == codec.COMMIT, left, e))
            g.copy_(mean if feedback is None else torch.where(feedback.actions[index] == codec.SKIP, g, mean))
