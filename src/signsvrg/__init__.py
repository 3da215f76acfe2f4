"""Sign-based and variance-reduced training for PyTorch and Lightning.

The names in `__all__` are the public interface. Submodules are private unless the docs name them.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from typing import TYPE_CHECKING, Any

from signsvrg.migrate import MOVED_MODULES

# PyTorch and Lightning take seconds to import, and `signsvrg-train --help` needs neither, so each is loaded on demand.
# Where Lightning is loaded already, importing now registers the strategies' names.
if TYPE_CHECKING or "torch" in sys.modules:
    from signsvrg.public import (
        AdaptiveSignSVRG,
        EFSignSGD,
        EigenSign,
        LocalSteps,
        OneBitState,
        ReducedOptimizer,
        ReducedStep,
        SignSGD,
        SignSGDPlus,
        SignSVRG,
        SignSVRGSolver,
        VarianceReducer,
        compress_shards,
        hidden_matrices,
        in_extra_pass,
        minimize,
        onebit_hook,
    )
if TYPE_CHECKING or "lightning.pytorch" in sys.modules:
    from signsvrg.lightning import SVRGCallback, SVRGShardedStrategy, SVRGStrategy

__version__ = "0.5.0"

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
    if name not in __all__:
        raise AttributeError(f"module 'signsvrg' has no attribute {name!r}")
    return getattr(
        importlib.import_module("signsvrg.lightning" if name.startswith("SVRG") else "signsvrg.public"), name
    )


class _MovedModules:
    """Lets a pickle find a class under the name of the module that it was in."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED_MODULES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: Any) -> None:
        sys.modules.update({old: importlib.import_module(new) for old, new in MOVED_MODULES.items()})


sys.meta_path.append(_MovedModules())
