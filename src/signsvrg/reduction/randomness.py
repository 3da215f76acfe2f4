"""Saves and restores random generators, so that an extra pass can draw numbers without using them up."""

import random
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch

GENERATOR_TYPES = (torch.Generator, random.Random, np.random.RandomState, np.random.Generator)


def _saved(generator: Any) -> Callable[[], None]:
    if isinstance(generator, np.random.Generator):
        return partial(setattr, generator.bit_generator, "state", generator.bit_generator.state)
    if generator is random or isinstance(generator, random.Random):
        return partial(generator.setstate, generator.getstate())
    return partial(generator.set_state, generator.get_state())


@contextmanager
def replayed(devices: Iterable[torch.device] = (), generators: Iterable[Any] = ()) -> Iterator[None]:
    """Afterwards the global generators, those of `devices` and `generators` draw the same numbers again."""
    restores = [_saved(generator) for generator in (torch.default_generator, random, np.random, *generators)]
    for device in devices:
        module = torch.get_device_module(device)
        restores.append(partial(module.set_rng_state, module.get_rng_state(device), device))
    try:
        yield
    finally:
        for restore in restores:
            restore()


def reseed(seed: int, devices: Iterable[torch.device] = ()) -> None:
    """Seeds just what `replayed` restores."""
    random.seed(seed)
    np.random.seed(seed % 2**32)
    reseed_torch(seed, devices)


def reseed_torch(seed: int, devices: Iterable[torch.device]) -> None:
    """`torch.manual_seed` would reach every other GPU as well."""
    torch.default_generator.manual_seed(seed)
    for device in devices:
        state = torch.Generator(device).manual_seed(seed).get_state()
        torch.get_device_module(device).set_rng_state(state, device)
