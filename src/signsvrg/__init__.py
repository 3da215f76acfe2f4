"""Sign-based and variance-reduced training for PyTorch and Lightning.

The names in `__all__` are the public interface. Submodules are private unless the docs name them.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from signsvrg.exchange.comm.topology import nearby_ranks
from signsvrg.exchange.drivers.buckets import OneBitState, onebit_hook
from signsvrg.exchange.drivers.rounds.local_steps import LocalSteps
from signsvrg.exchange.drivers.shards import compress_shards
from signsvrg.hidden import hidden_matrices
from signsvrg.optim.adaptive import AdaptiveSignSVRG
from signsvrg.optim.custom import ReducedOptimizer, ReducedStep
from signsvrg.optim.eigensign import EigenSign
from signsvrg.optim.error_feedback import EFSignSGD
from signsvrg.optim.sign_sgd import SignSGD, SignSGDPlus
from signsvrg.optim.sign_svrg import SignSVRG
from signsvrg.reduction.isolation import in_extra_pass
from signsvrg.reduction.reducer import VarianceReducer

# Lightning takes seconds to import and brings torchvision and Triton along, so it is loaded on demand.
# Where it is loaded already, importing now registers the strategy's name.
if TYPE_CHECKING or "lightning.pytorch" in sys.modules:
    from signsvrg.lightning import SVRGCallback, SVRGShardedStrategy, SVRGStrategy

__version__ = "0.4.0"

EigenSign.find_island = nearby_ranks

# A model that an earlier release pickled whole names the modules in which its hooks were then.
sys.modules["signsvrg.exchange.sharded"] = sys.modules[compress_shards.__module__]
sys.modules["signsvrg.exchange.onebit"] = sys.modules["signsvrg.exchange.onebit.hook"] = sys.modules[
    onebit_hook.__module__
]

__all__ = [
    "AdaptiveSignSVRG",
    "EFSignSGD",
    "EigenSign",
    "LocalSteps",
    "OneBitState",
    "ReducedOptimizer",
    "ReducedStep",
    "SVRGCallback",
    "SVRGShardedStrategy",
    "SVRGStrategy",
    "SignSGD",
    "SignSGDPlus",
    "SignSVRG",
    "VarianceReducer",
    "compress_shards",
    "hidden_matrices",
    "in_extra_pass",
    "onebit_hook",
]


def __getattr__(name: str) -> Any:
    if name in ("SVRGCallback", "SVRGShardedStrategy", "SVRGStrategy"):
        return getattr(importlib.import_module("signsvrg.lightning"), name)
    raise AttributeError(f"module 'signsvrg' has no attribute {name!r}")
