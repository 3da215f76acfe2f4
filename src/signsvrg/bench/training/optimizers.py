"""Builds the optimizer that a configuration names."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import lion_pytorch.foreach
import torch
from torch import nn
from torch.optim import Optimizer

from signsvrg.bench.errors import UsageError
from signsvrg.bench.training.joined import Joined
from signsvrg.bench.training.muon import muon
from signsvrg.hidden import find_hidden, hidden_matrices
from signsvrg.optim.eigensign import EigenSign
from signsvrg.optim.inspection import parameters_of

_FUSED = (torch.optim.Adam, torch.optim.AdamW, torch.optim.SGD)


def build_optimizer(factory: Any, model: nn.Module, may_fuse: bool, vector_settings: dict[str, float]) -> Optimizer:
    """The factory gets a list of (name, parameter), and may return a list of optimizers.

    If norms and biases have `vector_settings` of their own, it gets two groups of such pairs.
    """
    named: list[Any] = list(model.named_parameters())
    if vector_settings:
        large, small = ([pair for pair in named if (pair[1].dim() > 1) == wanted] for wanted in (True, False))
        named = [group for group in ({"params": large}, {"params": small, **vector_settings}) if group["params"]]
    built = _fastest(factory, model, may_fuse)(named)
    optimizer = Joined(built) if isinstance(built, list | tuple) else built
    if not isinstance(optimizer, Optimizer):
        raise UsageError(f"The optimizer's _target_ returned a {type(built).__name__}. Return an Optimizer, or a list.")
    trained = set(parameters_of(optimizer))
    if left := [name for name, p in model.named_parameters() if p.requires_grad and p not in trained]:
        warnings.warn(f"The optimizer does not train {len(left)} parameters, such as {left[0]}.", stacklevel=1)
    return optimizer


def _fastest(factory: Any, model: nn.Module, may_fuse: bool) -> Any:
    """Our steps are fused, so a baseline's seconds are fair only in its own fastest form."""
    kind, chosen = getattr(factory, "func", None), getattr(factory, "keywords", {})
    devices = {parameter.device.type for parameter in model.parameters()}
    if kind is muon:
        return partial(factory, hidden=find_hidden(model, True))
    if kind is EigenSign and chosen.get("rotate", True) is True:  # the model tells more than its parameters' names
        return partial(factory, rotate=hidden_matrices(model))
    if kind in _FUSED and may_fuse and chosen.get("fused") is None and chosen.get("foreach") is None:
        return partial(factory, fused=True) if devices <= {"cpu", "cuda"} else factory
    if kind is lion_pytorch.Lion and devices != {"cpu"} and chosen.keys() <= {"lr", "betas", "weight_decay"}:
        return partial(lion_pytorch.foreach.Lion, **chosen)
    return factory


def has_modes(optimizer: Optimizer) -> bool:
    """A schedule-free optimizer trains at one point, and has another one evaluated."""
    return all(callable(getattr(optimizer, name, None)) for name in ("train", "eval"))


@contextmanager
def evaluating(optimizer: Any) -> Iterator[None]:
    if not has_modes(optimizer):
        yield
        return
    parameters = parameters_of(optimizer)
    weights = [parameter.detach().clone() for parameter in parameters]
    optimizer.eval()
    try:
        yield
    finally:
        optimizer.train()
        with torch.no_grad():  # its own way back rounds, and a run would depend on how often it is evaluated
            torch._foreach_copy_(parameters, weights)
