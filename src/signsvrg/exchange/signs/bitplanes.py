"""Counts votes on packed bits, 64 coordinates to an operation, without unpacking them."""

import torch
from torch import Tensor


def count_votes(rows: Tensor) -> Tensor:
    """For each bit position, how many rows have it set. Row k of the result is that count's binary digit k."""
    counts = rows.contiguous().view(torch.int64)[:, None]
    while len(counts) > 1:
        if len(counts) % 2:
            counts = torch.cat([counts, torch.zeros_like(counts[:1])])
        carry = torch.zeros_like(counts[::2, 0])
        digits = []
        for left, right in zip(counts[::2].unbind(1), counts[1::2].unbind(1), strict=True):
            digits.append(left ^ right ^ carry)
            carry = (left & right) | (carry & (left ^ right))
        counts = torch.stack([*digits, carry], dim=1)
    return counts[0, : len(rows).bit_length()].view(torch.uint8)


def majority(rows: Tensor, coins: Tensor) -> Tensor:
    """The bit that most rows have, and the bit of `coins` where they tie."""
    digits = count_votes(rows)
    half = len(rows) // 2
    above, equal = torch.zeros_like(coins), torch.full_like(coins, 255)
    for position in reversed(range(len(digits))):
        if half >> position & 1:
            equal &= digits[position]
        else:
            above |= equal & digits[position]
            equal &= ~digits[position]
    return above if len(rows) % 2 else above | (equal & coins)
