"""The kernels in plain PyTorch: slow, runs on any device, and reads like the paper."""

import torch
from torch import Tensor

from signsvrg.kernels.noise import NoiseKey, uniform_noise
from signsvrg.kernels.step import PendingTally
from signsvrg.kernels.table import Operand, Table, flat, packed_bytes
from signsvrg.norms import tensor_norm


def pack(bits: Tensor) -> Tensor:
    padded = torch.nn.functional.pad(bits.to(torch.uint8), (0, -len(bits) % 8))
    return (padded.view(-1, 8) << _positions(bits.device)).sum(dim=1, dtype=torch.uint8)


def unpack(packed: Tensor, count: int) -> Tensor:
    return ((packed[:, None] >> _positions(packed.device)) & 1).view(-1)[:count]


def _positions(device: torch.device) -> Tensor:
    return torch.arange(8, dtype=torch.uint8, device=device)


def _noisy_sign(operand: Operand, key: NoiseKey, commit: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Returns sign(v + G·U), U, and the tally."""
    x = flat(operand.weights)
    v = torch.zeros_like(x) if operand.gradient is None else flat(operand.gradient)
    finite = v.isfinite()
    if operand.momentum is not None:
        momentum = flat(operand.momentum)
        v = torch.where(finite, operand.beta * momentum + (1 - operand.beta) * v, momentum)
        if commit:
            momentum.copy_(v)
    amplitude = torch.zeros_like(x) if operand.amplitude is None else flat(operand.amplitude)
    if operand.peak is not None:
        peak, centre = flat(operand.peak), operand.alpha * amplitude
        amplitude = centre.abs() + peak
        if commit:
            peak.copy_(torch.where(finite, torch.maximum(operand.peak_decay * peak, (v - centre).abs()), peak))
    bound = operand.floor + amplitude.abs()
    noise = uniform_noise(key, operand.offset, len(x), x.device).to(x.dtype)
    sign = torch.where(finite, torch.sign(v + bound * noise), 0)
    tally = _empty_tally(x)
    tally[0, 1] = (finite & (v.abs() > bound)).sum()
    tally[0, 2] = (~finite).sum()
    return sign, noise, tally


def _move(operand: Operand, sign: Tensor, q: float, commit: bool, tally: Tensor) -> Tensor:
    x = flat(operand.weights)
    candidate = operand.keep * x - operand.lr * sign
    if commit and operand.moves:
        x.copy_(candidate)
    if operand.snapshot is not None:
        tally[0, 0] = tensor_norm(candidate - flat(operand.snapshot), q)
    return tally


def _empty_tally(like: Tensor) -> Tensor:
    return like.new_zeros((1, 3), dtype=torch.float32 if like.is_mps else torch.float64)


def _bytes_of(operand: Operand) -> slice:
    return slice(operand.offset // 8, packed_bytes(operand.offset + operand.weights.numel()))


def _operands(table: Table, rates: Tensor | None) -> list[Operand]:
    operands = table.operands()
    for operand, (lr, keep) in zip(operands, () if rates is None else rates.tolist(), strict=False):
        operand.lr, operand.keep = lr, keep
    return operands


class ReferenceBackend:
    name, block = "reference", 1

    def step(self, table: Table, key: NoiseKey, q: float, commit: bool, rates: Tensor | None = None) -> PendingTally:
        rows = []
        for operand in _operands(table, rates):
            sign, _, tally = _noisy_sign(operand, key, commit)
            rows.append(_move(operand, sign, q, commit, tally))
        return PendingTally(rows, q)

    def encode(self, table: Table, key: NoiseKey, bits: Tensor) -> PendingTally:
        rows = []
        for operand in table.operands():
            sign, noise, tally = _noisy_sign(operand, key, commit=True)
            bits[_bytes_of(operand)] = pack(torch.where(sign == 0, noise, sign) > 0)
            rows.append(tally)
        return PendingTally(rows)

    def apply(
        self, table: Table, planes: Tensor, coefficients: Tensor, q: float, commit: bool, rates: Tensor | None = None
    ) -> PendingTally:
        rows = []
        for operand, (constant, *factors) in zip(_operands(table, rates), coefficients.tolist(), strict=True):
            sign = torch.full_like(flat(operand.weights), constant)
            for plane, factor in zip(planes, factors, strict=True):
                sign += factor * unpack(plane[_bytes_of(operand)], len(sign)).to(sign)
            rows.append(_move(operand, sign, q, commit, _empty_tally(sign)))
        return PendingTally(rows, q)
