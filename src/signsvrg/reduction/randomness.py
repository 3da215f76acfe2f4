"""Saves and restores random generators, so that an extra pass can draw numbers without using them up."""

import gc
import itertools
import random
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch

from signsvrg.reduction.object_graph import reachable

GENERATOR_TYPES = (torch.Generator, random.Random, np.random.RandomState, np.random.Generator)
_LEAVES = frozenset({type(None), bool, int, float, str})
_DEPTH, _MOST_PARTS = 6, 100


def find_generators(roots: Iterable[Any]) -> list[Any]:
    """Those within a few steps of the roots, through attributes, containers and closures."""
    found = reachable(roots, lambda value: itertools.islice(_parts(value), _MOST_PARTS), _DEPTH)
    return [each for each in found if isinstance(each, GENERATOR_TYPES) and not isinstance(each, random.SystemRandom)]


def _parts(value: Any) -> Iterable[Any]:
    kind = type(value)
    if kind in _LEAVES or isinstance(value, ModuleType | type | torch.Tensor):
        return ()
    if isinstance(value, dict):
        return dict.values(value)
    if kind is list or kind is tuple:
        return value
    if kind is MethodType:
        return value.__self__, value.__func__
    if kind is partial:
        return value.func, *value.args, *value.keywords.values()
    if kind is FunctionType:
        named = (value.__globals__.get(name) for name in value.__code__.co_names)
        return *(value.__closure__ or ()), *(value.__defaults__ or ()), *named
    if kind is CellType:
        return gc.get_referents(value)  # a cell may be empty
    return attributes.values() if type(attributes := getattr(value, "__dict__", None)) is dict else ()


def _saved(generator: Any) -> Callable[[], None]:
    if isinstance(generator, np.random.Generator):
        return partial(setattr, generator.bit_generator, "state", generator.bit_generator.state)
    if generator is random or isinstance(generator, random.Random):
        return partial(generator.setstate, generator.getstate())
    return partial(generator.set_state, generator.get_state())


def remember(devices: Iterable[torch.device] = (), generators: Iterable[Any] = ()) -> Callable[[], None]:
    """Returns the function that puts the global generators, those of `devices` and `generators` back to now."""
    restores = [_saved(generator) for generator in (torch.default_generator, random, np.random, *generators)]
    for device in devices:
        module = torch.get_device_module(device)
        restores.append(partial(module.set_rng_state, module.get_rng_state(device), device))

    def rewind() -> None:
        for restore in restores:
            restore()

    return rewind


@contextmanager
def replayed(devices: Iterable[torch.device] = (), generators: Iterable[Any] = ()) -> Iterator[None]:
    """Afterwards those generators draw the same numbers again."""
    rewind = remember(devices, generators)
    try:
        yield
    finally:
        rewind()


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
