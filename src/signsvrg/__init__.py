"""Sign-based and variance-reduced training for PyTorch and Lightning.

The names in `__all__` are the public interface. Submodules are private unless the docs name them.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from signsvrg.comm.topology import nearby_ranks
from signsvrg.exchange.buckets import OneBitState, onebit_hook
from signsvrg.exchange.shards import compress_shards
from signsvrg.local_steps.api import LocalSteps
from signsvrg.migrate import MOVED_MODULES
from signsvrg.optim.eigensign import EigenSign
from signsvrg.optim.hidden import hidden_matrices
from signsvrg.optim.sign_sgd import EFSignSGD, SignSGD, SignSGDPlus
from signsvrg.optim.sign_svrg import AdaptiveSignSVRG, SignSVRG
from signsvrg.optim.snapshot import ReducedOptimizer, ReducedStep
from signsvrg.optim.solver import SignSVRGSolver
from signsvrg.svrg.isolation import in_extra_pass
from signsvrg.svrg.minimize import minimize
from signsvrg.svrg.reducer import VarianceReducer

# Lightning takes seconds to import and brings torchvision and Triton along, so it is loaded on demand.
# Where it is loaded already, importing now registers the strategy's name.
if TYPE_CHECKING or "lightning.pytorch" in sys.modules:
    from signsvrg.lightning import SVRGCallback, SVRGShardedStrategy, SVRGStrategy

__version__ = "0.5.0"

EigenSign.find_island = nearby_ranks

sys.modules.update({old: sys.modules[new] for old, new in MOVED_MODULES.items()})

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
    "SignSVRGSolver",
    "VarianceReducer",
    "compress_shards",
    "hidden_matrices",
    "in_extra_pass",
    "minimize",
    "onebit_hook",
]


def __getattr__(name: str) -> Any:
    if name in ("SVRGCallback", "SVRGShardedStrategy", "SVRGStrategy"):
        return getattr(importlib.import_module("signsvrg.lightning"), name)
    raise AttributeError(f"module 'signsvrg' has no attribute {name!r}")
