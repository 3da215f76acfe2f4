"""The places where signsvrg searches the interpreter, because a released behaviour leaves no way to be told.

Nothing else may walk the call stack or the garbage collector's objects. `tests/test_layers.py` holds that.
"""

import gc
import signal
import sys
import traceback
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

from torch.optim import Optimizer


def _callers() -> Iterator[FrameType]:
    return (frame for frame, _ in traceback.walk_stack(sys._getframe()))


def called_by_distributed_checkpoint() -> bool:
    """It calls a plain `state_dict()`, as users do, and needs another layout than they do."""
    return any(frame.f_globals.get("__name__", "").startswith("torch.distributed.checkpoint.") for frame in _callers())


def in_signal_handler() -> bool:
    """A user's handler may call `save_checkpoint` on one rank alone, and then it must start no collective."""
    handlers = filter(callable, map(signal.getsignal, signal.valid_signals()))
    functions = (getattr(handler, "func", handler) for handler in handlers)
    codes = {getattr(f, "__code__", None) or getattr(type(f).__call__, "__code__", None) for f in functions}
    return any(frame.f_code in codes for frame in _callers())


def argument_of_running(method: Callable[..., Any], owner: object, name: str) -> Any:
    """Lightning tells a strategy the `ckpt_path` only after the point at which ranks can still be reordered."""
    calls = (frame.f_locals for frame in _callers() if frame.f_code is method.__code__)
    return next((arguments[name] for arguments in calls if arguments["self"] is owner), None)


def live_optimizers() -> list[Optimizer]:
    """`OneBitState` and `compress_shards` are given no optimizer. Under a strategy, this is not needed."""
    return [each for each in gc.get_objects() if issubclass(type(each), Optimizer) and "param_groups" in vars(each)]
