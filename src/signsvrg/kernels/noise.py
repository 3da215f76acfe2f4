"""Counter-based noise: U is a pure function of (seed, step, rank, coordinate).

A golden-ratio Weyl sequence goes through the two rounds of `lowbias32`, whose shifts and multipliers
come from Chris Wellons's hash-prospector. The key's first word shifts the sequence and its second
enters the mixer, so two keys do not merely shift one stream. Its phase is added to the result.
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
    phase: int = 0  # moves every U along [−1, 1), taken as a circle of 2³² positions


def noise_key(seed: int, step: int, rank: int) -> NoiseKey:
    digest = hashlib.blake2b(f"{seed} {step} {rank}".encode(), digest_size=8).digest()
    return NoiseKey(*struct.unpack("<II", digest))


def stratified_key(seed: int, step: int, rank: int) -> NoiseKey:
    """Each U starts at random and turns by the golden ratio at each step, so any run of steps covers [−1, 1] evenly."""
    return noise_key(seed, 0, rank)._replace(phase=step * STRIDE & _WORD)


def _words(key: NoiseKey, offset: int, count: int, device: torch.device | None) -> Tensor:
    coordinate = torch.arange(offset, offset + count, device=device)
    second = (key.second + (coordinate >> 32) * STRIDE) & _WORD
    word = (coordinate * STRIDE + key.first) & _WORD
    word = ((word ^ (word >> 16) ^ second) * MULTIPLIERS[0]) & _WORD
    return (word ^ (word >> 15)) * MULTIPLIERS[1] + key.phase


def uniform_noise(key: NoiseKey, offset: int, count: int, device: torch.device | None = None) -> Tensor:
    """U for `count` coordinates from `offset`: odd multiples of 2⁻²³ in (−1, 1), so symmetric and never 0."""
    return ((_words(key, offset, count, device).to(torch.int32) >> 8) | 1).to(torch.float32) * UNIT


def coins(key: NoiseKey, offset: int, count: int, device: torch.device | None = None) -> Tensor:
    """`count` bytes of fair bits, from byte `offset` of a stream. Both are multiples of 4."""
    word = _words(key, offset // 4, count // 4, device) & _WORD
    return (word ^ (word >> 16)).to(torch.int32).view(torch.uint8)  # lowbias32's last step, which mixes the low bits
