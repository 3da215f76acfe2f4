"""The public names that need PyTorch and not Lightning."""

from signsvrg.comm.topology import nearby_ranks
from signsvrg.exchange.buckets import OneBitState, onebit_hook
from signsvrg.exchange.shards import compress_shards
from signsvrg.local_steps.api import LocalSteps
from signsvrg.optim.eigensign import EigenSign
from signsvrg.optim.hidden import hidden_matrices
from signsvrg.optim.sign_sgd import EFSignSGD, SignSGD, SignSGDPlus
from signsvrg.optim.sign_svrg import AdaptiveSignSVRG, SignSVRG
from signsvrg.optim.snapshot import ReducedOptimizer, ReducedStep
from signsvrg.optim.solver import SignSVRGSolver
from signsvrg.svrg.isolation import in_extra_pass
from signsvrg.svrg.minimize import minimize
from signsvrg.svrg.reducer import VarianceReducer

EigenSign.find_island = nearby_ranks

__all__ = [
    "AdaptiveSignSVRG",
    "EFSignSGD",
    "EigenSign",
    "LocalSteps",
    "OneBitState",
    "ReducedOptimizer",
    "ReducedStep",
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
