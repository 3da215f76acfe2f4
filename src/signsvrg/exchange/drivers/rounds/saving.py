"""What local steps store in a checkpoint, and how they go on from it. `exchange/state.py` has the kinds of state.

As in PyTorch's own `state_dict`, a tensor that is on the CPU already is not copied. So write it before the next step.
"""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.utils._pytree import tree_map_only

from signsvrg.exchange.drivers.rounds.auto import CHOSEN
from signsvrg.exchange.drivers.rounds.model_state import parameters_by_name, plain_name
from signsvrg.exchange.drivers.rounds.rounds import Message, Rounds
from signsvrg.exchange.fsdp import is_sharded, local, reshard, sharded_like
from signsvrg.exchange.settings import Settings
from signsvrg.exchange.state import RankState
from signsvrg.transfer import to_host

FORMAT_VERSION = 2


def shared_state(rounds: Rounds) -> dict[str, Any]:
    outer = rounds.outer
    if rounds.own_values is None:
        rounds.follow_names()
    return {
        "names": list(rounds.covered),
        "followers": rounds.followers,
        "steps": rounds.steps,
        "steps_in_round": rounds.steps_in_round,
        "have_stepped": sorted(rounds.have_stepped),
        "anchor": to_host(outer.weights.parts) if rounds.has_started else None,
        "momentum": outer.momentum and to_host(outer.momentum.parts),
        "changing_buffers": sorted(rounds.buffers.changing),
        "largest_pseudo_gradient": rounds.monitor.largest,
        **({"chosen": _chosen(rounds.settings)} if rounds.was_auto and rounds.has_started else {}),
    }


def _chosen(settings: Settings) -> dict[str, Any]:
    """What sync_every="auto" has settled so far. A user's own function for `orthogonalize` cannot be stored."""
    return {name: value for name in ("auto", *CHOSEN) if not callable(value := getattr(settings, name))}


def rank_state(rounds: Rounds) -> RankState:
    reshard(rounds.model)
    tensors, buffers = rounds.own_values or rounds.tensors(), rounds.buffers.now()
    first, *others = (to_host(tree_map_only(Tensor, local, each.state_dict())) for each in rounds.optimizers())
    island = {
        "tensors": to_host(tensors),
        "optimizer": first,
        "other_optimizers": others,
        "drift": rounds.drift and rounds.drift.state_dict(),
        "message": rounds.message and rounds.message.state_dict(),
    }
    own: dict[str, Any] = {"residuals": rounds.averager.state_dict()}
    if rounds.topology.inner.size > 1:  # a member's running statistics are its own
        own["buffers"] = {
            name: tensors[name].to("cpu", copy=True) for name in buffers if name in rounds.buffers.changing
        }
    return RankState(island, own)


def _load_optimizer(optimizer: Optimizer, state: Mapping[str, Any]) -> None:
    """Tensors that are shaped like a parameter's shard become sharded like it."""
    state = deepcopy(dict(state))
    parameters = [parameter for group in optimizer.param_groups for parameter in group["params"]]
    for index, values in state.get("state", {}).items() if any(map(is_sharded, parameters)) else ():
        like = parameters[index]
        for name, value in values.items():
            if isinstance(value, Tensor) and value.dim() and value.shape == local(like).shape:
                values[name] = sharded_like(value, like)
    optimizer.load_state_dict(state)


def _plainly_named(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Earlier releases stored names with the wrappers' parts in them."""
    return {plain_name(name): tensor for name, tensor in tensors.items()}


def fits(rounds: Rounds, shared: Mapping[str, Any], entry: Mapping[str, Any] | None) -> bool:
    """Whether the model has every tensor that was stored, in the same shape."""
    reshard(rounds.model)
    tensors = parameters_by_name(rounds.model) | rounds.buffers.now()
    stored = dict(zip(shared["names"], shared["anchor"] or (), strict=False)) | (entry["tensors"] if entry else {})
    shapes = {name: local(tensor).shape for name, tensor in tensors.items()}
    alike = all(shapes.get(name) == tensor.shape for name, tensor in _plainly_named(stored).items())
    return alike and set(map(plain_name, shared["names"])) <= tensors.keys()


@torch.no_grad()
def load(rounds: Rounds, shared: Mapping[str, Any], entry: Mapping[str, Any] | None) -> None:
    """The model is left alone until `restore_own_values`. Without an entry, a rank starts a round from it."""
    if not fits(rounds, shared, entry):
        raise ValueError("The stored local steps do not fit this model. Load them into the one they came from.")
    if rounds.was_auto:
        rounds.settings = replace(rounds.settings, **shared.get("chosen", {}))
    rounds.cover(list(map(plain_name, shared["names"])), list(map(plain_name, shared.get("followers", ()))))
    rounds.loads.take()
    rounds.monitor.largest = shared.get("largest_pseudo_gradient", 0.0)
    rounds.steps, rounds.steps_in_round, rounds.have_stepped, rounds.own_values = shared["steps"], 0, set(), None
    if rounds.outer.momentum and shared["momentum"]:
        rounds.outer.momentum.fill_(shared["momentum"])
    if entry is None:
        return
    if shared["anchor"]:
        rounds.outer.weights.fill_(shared["anchor"])
        rounds.has_started = True
    rounds.steps_in_round, rounds.have_stepped = shared["steps_in_round"], set(shared.get("have_stepped", ()))
    rounds.own_values = _plainly_named(entry["tensors"] | entry.get("buffers", {}))
    rounds.buffers.changing |= set(map(plain_name, shared["changing_buffers"]))
    rounds.averager.load_state_dict(entry["residuals"])
    if rounds.drift and entry["drift"]:
        rounds.drift.load_state_dict(entry["drift"])
    if entry.get("message"):
        rounds.message = Message.loaded(entry["message"], list(rounds.covered.values()), rounds.outer)
    states = [entry["optimizer"], *entry.get("other_optimizers", ())]
    for optimizer, state in zip(rounds.optimizers(), states, strict=True):
        _load_optimizer(optimizer, state)
