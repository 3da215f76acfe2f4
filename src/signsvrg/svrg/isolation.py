"""Lets an extra pass run at the snapshot's weights, buffers and attributes, and then puts the model back as it was."""

import copy
import gc
import itertools
import pickle
import random
import signal
import threading
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, repeat
from operator import attrgetter, methodcaller
from types import CellType, FrameType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_pre_hook
from torch.overrides import TorchFunctionMode

from signsvrg.kernels.table import is_plain
from signsvrg.optim.inspection import parameters_of
from signsvrg.optim.snapshot import Snapshot
from signsvrg.svrg.copies import (
    GENERATOR_TYPES,
    Attributes,
    Memo,
    Place,
    can_share,
    copies,
    find_holders,
    find_large,
    lazy_copies,
    lazy_copy,
    reachable,
)

# Saves and restores random generators, so that an extra pass can draw numbers without using them up.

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


def _saved(generator: Any) -> partial[None]:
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


def positions(devices: Iterable[torch.device], generators: Iterable[Any]) -> list[Any]:
    """Of the generators that `remember` covers. The lists differ once any has drawn a number."""
    states = [torch.get_device_module(device).get_rng_state(device) for device in devices]
    states += [_saved(each).args[-1] for each in (torch.default_generator, random, np.random, *generators)]
    return [each.numpy().tobytes() if isinstance(each, Tensor) else pickle.dumps(each) for each in states]


@contextmanager
def replayed(devices: Collection[torch.device] = (), generators: Collection[Any] = ()) -> Iterator[None]:
    """Afterwards those generators draw the same numbers again."""
    rewind = remember(devices, generators)
    if devices or generators:  # cuDNN's RNNs seed their dropout anew after this, so both passes have to begin with it
        rewind()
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


# Lets an extra pass run at the snapshot's weights, buffers and attributes, and then puts the model back as it was.

_active = False
_SMALL, _NUMBERS = 2**14, (torch.float32, torch.float64, torch.float16, torch.bfloat16, torch.int64)
# These run in every step, where `map` takes half the time of a loop in Python.
_FORM, _PARTS = attrgetter("shape", "dtype", "device"), attrgetter("_parameters", "_modules")
_BUFFERS, _DATA, _GRADIENT, _VALUES = (
    attrgetter("_buffers"),
    attrgetter("data"),
    attrgetter("grad"),
    methodcaller("values"),
)
_NOT_SEARCHED = frozenset({*vars(nn.Module()), "_trainer", "_fabric"})
_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2") if hasattr(signal, name)
]


def in_extra_pass() -> bool:
    """True while the loss is evaluated at a snapshot, and False in the real training step.

    The model's own state, logs and random generators are taken care of. Use this to skip any other side effect.
    """
    return _active


@contextmanager
def as_real_pass() -> Iterator[None]:
    """For a hook that is shown an extra pass in place of the real one."""
    global _active
    before, _active = _active, False
    try:
        yield
    finally:
        _active = before


def _assign(tensors: Sequence[Tensor], name: str, values: Sequence[Tensor | None]) -> None:
    list(map(setattr, tensors, repeat(name), values))


class _CloneTensors(TorchFunctionMode):
    """`deepcopy` of a slice copies the whole data set that it is a view of, and fails on a non-leaf."""

    def __torch_function__(self, func: Callable, types: Any, args: tuple = (), kwargs: Any = None) -> Any:
        if func is Tensor.__deepcopy__:
            return args[0].detach().clone().requires_grad_(args[0].requires_grad)
        return func(*args, **(kwargs or {}))


def copy_batch(batch: Any) -> Any:
    with _CloneTensors():
        return copy.deepcopy(batch)


@dataclass
class Learned:
    """What passes have shown of the model's large state, of which as little is copied as can be."""

    written: list[Place] = field(default_factory=list)  # attributes that a pass writes to
    resizes: dict[tuple[int, str], bool] = field(default_factory=dict)  # by buffer. A lazy copy cannot be resized.


class ModelState:
    """An inventory of what a forward pass can read or change in a model."""

    def __init__(self, model: nn.Module, optimizer: Optimizer, others: Iterable[Any], learned: Learned) -> None:
        self._learned = learned
        self.modules, self._optimizer, optimized = list(model.modules()), optimizer, parameters_of(optimizer)
        self.parameters = list(dict.fromkeys([*model.parameters(), *optimized]))
        self.devices = {p.device for p in self.parameters if p.device.type != "cpu"}
        self._holders = find_holders(self.modules)
        held = [v for holder in self._holders for k, v in vars(holder).items() if k not in _NOT_SEARCHED]
        self._generators = find_generators([*held, *others])
        # nn.Module's own setter costs more than the copy of a small buffer.
        self._buffer_slots = [(module._buffers, name) for module in self.modules for name, _ in module._buffers.items()]
        known, self._all_plain = set(optimized), all(map(is_plain, self.parameters))
        self.is_optimized = [parameter in known for parameter in self.parameters]
        self._own_ids: Memo = {id(parameter): parameter for parameter in self.parameters}
        self._structure = self._outline()

    def _outline(self) -> list[Any]:
        parts = map(_VALUES, chain.from_iterable(map(_PARTS, self.modules)))
        return [
            list(map(_FORM, self.parameters)),
            [list(map(id, group["params"])) for group in self._optimizer.param_groups],
            list(map(type, self.modules)),
            list(map(id, chain.from_iterable(parts))),
            [(number, *holder.keys()) for number, holder in enumerate(map(_BUFFERS, self.modules)) if holder],
        ]

    def is_current(self) -> bool:
        """False once a module, parameter, buffer or parametrization has come, gone or been replaced."""
        return self._outline() == self._structure

    def buffers(self) -> list[Tensor | None]:
        return [holder[name] for holder, name in self._buffer_slots]

    def fill(self, snapshot: Snapshot, share_frozen: bool) -> None:
        """Takes from the live model whatever the snapshot does not hold yet."""
        for parameter in self.parameters:
            if parameter not in snapshot.weights:
                shared = share_frozen and not parameter.requires_grad and is_plain(parameter)
                if shared and not can_share(parameter):  # out of the file that it is mapped from
                    parameter.data = parameter.data.clone()
                snapshot.weights[parameter] = lazy_copy(parameter) if shared else parameter.detach().clone()
        snapshot.weights = {parameter: snapshot.weights[parameter] for parameter in self.parameters}  # in this order
        if snapshot.attributes is None:
            self.fill_state(snapshot)

    def fill_state(self, snapshot: Snapshot) -> None:
        """The buffers and attributes alone."""
        memo = dict(self._own_ids)
        live = self.buffers()
        for buffer, stored in zip(live, snapshot.buffers or live, strict=True):
            if buffer is not None and id(buffer) not in memo:
                source = stored if stored is not None and stored.shape == buffer.shape else buffer
                memo[id(buffer)] = source.detach().to(buffer, copy=True)
        snapshot.buffers = [memo.get(id(buffer)) for buffer in live]
        snapshot.attributes = Attributes(self._holders, memo, self._learned.written)

    def large_attributes(self) -> list[Place]:
        """Those that a pass shares with the model."""
        known = {(id(holder), name) for holder, name in self._learned.written}
        return [(holder, name) for holder, name in find_large(self._holders) if (id(holder), name) not in known]

    @contextmanager
    def swapped_in(self, snapshot: Snapshot) -> Iterator[None]:
        """Inside, the model is a copy of the snapshot, and has no gradients yet. Generators run on."""
        global _active
        memo, parameters = dict(self._own_ids), self.parameters
        with deferred_signals(), self._buffers_from(snapshot.buffers, memo), snapshot.attributes.swapped_in(memo):
            weights, live = list(map(_DATA, parameters)), list(map(_GRADIENT, parameters))
            try:
                _active = True
                torch.clear_autocast_cache()  # it knows a weight by its identity, which stays the same
                # Copies, because the step may write to them.
                _assign(parameters, "data", lazy_copies(list(snapshot.weights.values()), self._all_plain))
                _assign(parameters, "grad", [None] * len(parameters))
                with torch.enable_grad():
                    yield
            finally:
                _assign(parameters, "data", weights)
                _assign(parameters, "grad", live)
                torch.clear_autocast_cache()
                _active = False

    def gradients(self) -> list[Tensor | None]:
        return list(map(_GRADIENT, self.parameters))

    def remember_generators(self) -> Callable[[], None]:
        return remember(self.devices, self._generators)

    def generator_positions(self) -> list[Any]:
        return positions(self.devices, self._generators)

    def replayed(self) -> Any:
        return replayed(self.devices, self._generators)

    @contextmanager
    def _buffers_from(self, stored: Sequence[Tensor | None], memo: Memo) -> Iterator[None]:
        holders = list(map(_BUFFERS, self.modules))
        live = {id(holder): dict(holder.items()) for holder in holders if holder}
        # A forward pass writes to most small buffers, and each would then be copied by an op of its own.
        small: dict[torch.dtype, list[Tensor]] = {}
        large: list[tuple[tuple[int, str], Tensor, Tensor]] = []
        for value in stored:
            if value is not None and value.dtype in _NUMBERS and value.numel() <= _SMALL and id(value) not in memo:
                small.setdefault(value.dtype, []).append(value)
        for values in small.values():
            memo.update(zip(map(id, values), copies(values), strict=True))
        try:
            for (holder, name), value in zip(self._buffer_slots, stored, strict=True):
                if value is not None and id(value) not in memo:  # modules that share a buffer go on sharing it
                    memo[id(value)] = (
                        value.clone() if self._learned.resizes.get((id(holder), name), True) else lazy_copy(value)
                    )
                    large.append(((id(holder), name), memo[id(value)], value))
                holder[name] = memo.get(id(value))
            yield
            resizes = self._learned.resizes
            resizes.update({key: resizes.get(key) or own.shape != old.shape for key, own, old in large})
        finally:
            for holder in [holder for holder in holders if holder or id(holder) in live]:
                if len(holder) > len(before := live.get(id(holder), {})):
                    for name in holder.keys() - before.keys():
                        del holder[name]
                for name, buffer in before.items():
                    holder[name] = buffer


@contextmanager
def optimizers_restored() -> Iterator[None]:
    """An optimizer that steps inside the block, as one in a gradient hook does, gets its state back afterwards."""
    saved: dict[Optimizer, Any] = {}

    def before_step(optimizer: Optimizer, *_: Any) -> None:
        if optimizer not in saved:
            saved[optimizer] = optimizer.state, list(map(dict, optimizer.param_groups))
            optimizer.state = defaultdict(dict, {key: copy_batch(each) for key, each in optimizer.state.items()})

    with register_optimizer_step_pre_hook(before_step):
        try:
            yield
        finally:
            for optimizer, (state, groups) in saved.items():
                optimizer.state = state
                list(map(dict.update, optimizer.param_groups, groups))


@contextmanager
def deferred_signals() -> Iterator[None]:
    """Runs Python's signal handlers after the block, since they may save a checkpoint. A second Ctrl-C gets through."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []
    handlers: dict[int, Any] = {number: handler for number in _SIGNALS if callable(handler := signal.getsignal(number))}

    def hold(number: int, frame: FrameType | None) -> None:
        if number == signal.SIGINT and number in received:
            received.remove(number)
            handlers[number](number, frame)
        else:
            received.append(number)

    try:
        for number in handlers:
            signal.signal(number, hold)
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for number in received:
            handlers[number](number, None)
