"""Counter-based noise: U is a pure function of (seed, step, rank, coordinate).

A golden-ratio Weyl sequence goes through the two rounds of `lowbias32`, whose shifts and multipliers
come from Chris Wellons's hash-prospector. One half of the key shifts the sequence and the other
enters the mixer, so two keys do not merely shift one stream.
"""

import hashlib
import struct
from typing import NamedTuple

import torch
from torch import Tensor

STRIDE = 0x9E3779B9
MULTIPLIERS = (0x7FEB352D, 0x846CA68B)
UNIT = 2.0**-23
_WORD = 0xFFFFFFFF


class NoiseKey(NamedTuple):
    first: int
    second: int


def noise_key(seed: int, step: int, rank: int) -> NoiseKey:
    digest = hashlib.blake2b(f"{seed} {step} {rank}".encode(), digest_size=8).digest()
    return NoiseKey(*struct.unpack("<II", digest))


def uniform_noise(key: NoiseKey, offset: int, count: int, device: torch.device | None = None) -> Tensor:
    """U for `count` coordinates from `offset`: odd multiples of 2⁻²³ in (−1, 1), so symmetric and never 0."""
    coordinate = torch.arange(offset, offset + count, device=device)
    second = (key.second + (coordinate >> 32) * STRIDE) & _WORD
    word = (coordinate * STRIDE + key.first) & _WORD
    word = ((word ^ (word >> 16) ^ second) * MULTIPLIERS[0]) & _WORD
    word = (word ^ (word >> 15)) * MULTIPLIERS[1]
    return ((word.to(torch.int32) >> 8) | 1).to(torch.float32) * UNIT
