"""The driver of local steps. `RoundExchange` takes a loop's calls, from a strategy or from `LocalSteps`, to `Rounds`.

The functions before it say what a checkpoint holds of local steps.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.amp import GradScaler
from torch.optim import Optimizer
from torch.utils._pytree import tree_map_only

from signsvrg.codecs.base import overwrite
from signsvrg.comm.fsdp import is_sharded, local, reshard, sharded_like
from signsvrg.comm.replicas import fingerprints
from signsvrg.comm.settings import OUTER_STEP, Settings
from signsvrg.devices import to_host
from signsvrg.exchange.base import Exchange, require_dense, trainable
from signsvrg.exchange.state import LOCAL_STEPS_KEY, Entry, RankState, is_own, layout, own_entry, warn_of_lost_entries
from signsvrg.exchange.watching import shadow
from signsvrg.local_steps.auto import CHOSEN
from signsvrg.local_steps.drift import corrected_step
from signsvrg.local_steps.model_state import average_, parameters_by_name
from signsvrg.local_steps.rounds import Message, Rounds, require_local_optimizer
from signsvrg.migrate import stamped, upgrade

# What local steps store in a checkpoint, and how they go on from it. `exchange/state.py` has the kinds of state.
#
# As in PyTorch's own `state_dict`, a tensor that is on the CPU already is not copied. So write it before the next step.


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
        "chosen": _chosen(rounds.settings) if rounds.was_auto and rounds.has_started else {},
        "chosen_outer_step": {name: getattr(rounds.settings, name) for name in OUTER_STEP if rounds.chose_outer_step},
        "in_lockstep": rounds.gradients is not None,
        "keeps_rounds": rounds.keeps_rounds,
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
    own: dict[str, Any] = {"residuals": rounds.averager.state_dict(), "buffers": {}}
    own |= {
        "edits": rounds.edits.state_dict([tensors[name] for name in rounds.covered]),
        "gradients": rounds.gradients and rounds.gradients.state_dict(),
    }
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


def fits(rounds: Rounds, shared: Mapping[str, Any], entry: Mapping[str, Any] | None) -> bool:
    """Whether the model has every tensor that was stored, in the same shape."""
    reshard(rounds.model)
    tensors = parameters_by_name(rounds.model) | rounds.buffers.now()
    stored = dict(zip(shared["names"], shared["anchor"] or (), strict=False)) | (entry["tensors"] if entry else {})
    shapes = {name: local(tensor).shape for name, tensor in tensors.items()}
    alike = all(shapes.get(name) == tensor.shape for name, tensor in stored.items())
    return alike and set(shared["names"]) <= tensors.keys()


@torch.no_grad()
def load(rounds: Rounds, shared: Mapping[str, Any], entry: Mapping[str, Any] | None) -> None:
    """The model is left alone until `restore_own_values`. Without an entry, a rank starts a round from it."""
    if not fits(rounds, shared, entry):
        raise ValueError("The stored local steps do not fit this model. Load them into the one they came from.")
    if rounds.was_auto:
        rounds.settings = replace(rounds.settings, **shared["chosen"])
    elif rounds.chose_outer_step or rounds.settings.orthogonalize == "auto":
        rounds.settings = replace(rounds.settings, **shared["chosen_outer_step"])
        rounds.chose_outer_step = bool(shared["chosen_outer_step"])
    rounds.cover(shared["names"], shared["followers"])
    rounds.gradients = rounds.new_gradient_average() if shared["in_lockstep"] else None
    rounds.keeps_rounds |= shared["keeps_rounds"]
    rounds.loads.take()
    rounds.monitor.largest = shared["largest_pseudo_gradient"]
    rounds.steps, rounds.steps_in_round, rounds.have_stepped, rounds.own_values = shared["steps"], 0, set(), None
    if rounds.outer.momentum and shared["momentum"]:
        rounds.outer.momentum.fill_(shared["momentum"])
    if entry is None:
        return
    if shared["anchor"]:
        rounds.outer.weights.fill_(shared["anchor"])
        rounds.has_started = True
    rounds.steps_in_round, rounds.have_stepped = shared["steps_in_round"], set(shared["have_stepped"])
    rounds.own_values = entry["tensors"] | entry["buffers"]
    rounds.buffers.changing |= set(shared["changing_buffers"])
    rounds.averager.load_state_dict(entry["residuals"])
    if entry["edits"]:
        rounds.edits.load_state_dict(entry["edits"])
    if rounds.gradients and entry["gradients"] and rounds.gradients.averager.has_residual:
        rounds.gradients.load_own(entry["gradients"])
    if rounds.drift and entry["drift"]:
        rounds.drift.load_state_dict(entry["drift"])
    if entry["message"]:
        rounds.message = Message.loaded(entry["message"], list(rounds.covered.values()), rounds.outer)
    states = [entry["optimizer"], *entry["other_optimizers"]]
    for optimizer, state in zip(rounds.optimizers(), states, strict=True):
        _load_optimizer(optimizer, state)
    rounds.topology.traffic.restore(entry)


# Follows callbacks that store the weights, put others in their place, and restore them, as an EMA's does.
#
# Validation sees the islands' common model, and the hooks around it an island's own weights. A callback that stores
# on one side of that border and restores on the other would put the wrong weights back. Fingerprints tell when it has.

Prints = dict[str, int]


class WeightSwaps:
    def __init__(self, rounds: Rounds) -> None:
        self._rounds = rounds
        self._trained: Prints = {}  # the parameters as the epoch's last step left them
        self._shown: Prints = {}  # the common model, as it was last shown
        self._own: dict[str, Tensor] = {}  # and the values that it stood in for
        self._at_end: Prints = {}

    def _prints(self) -> Prints:
        tensors = self._rounds.tensors()
        prints = fingerprints(list(tensors.values()), self._rounds.topology.device)
        return dict(zip(tensors, prints.tolist(), strict=True))

    def note_last_step(self) -> None:
        """An epoch's last, after which callbacks do most of their work."""
        stepped = self._rounds.covered.keys() - set(self._rounds.followers)
        self._trained = {name: value for name, value in self._prints().items() if name in stepped}

    def _forget(self) -> None:
        self._trained, self._shown, self._own = {}, {}, {}

    @contextmanager
    def agreed(self) -> Iterator[None]:
        """As `Rounds.agreed`, with all ranks."""
        rounds = self._rounds
        if rounds.own_values is not None:  # inside another
            yield
            return
        self._undo_late_restore()
        swapped = bool(self._trained) and not self._is_as_trained()
        with rounds.agreed():
            shown: Prints = self._prints() if rounds.own_values else {}
            yield
            if (own := rounds.own_values) is None:
                return
            if swapped and self._is_as_trained():  # stored outside and restored inside: these are the island's own
                own |= {name: rounds.tensors()[name].to(own[name].device, copy=True) for name in self._trained}
            self._shown, self._own = shown, own

    def resume_training(self) -> None:
        """Before a forward pass, or the last round."""
        if not (self._trained or self._shown):
            return
        self._undo_late_restore()
        self._forget()

    def note_end(self) -> None:
        """After the last round, when all islands hold one model."""
        self._at_end = self._prints()

    @torch.no_grad()
    def leave_one_model(self) -> None:
        """Where every island has put its own average of the weights into the model since then, all get their mean.

        A change by only some ranks, such as a checkpoint that the first has loaded, is left as it is.
        """
        link, now = self._rounds.topology.world.uncounted(), self._rounds.tensors()
        prints = {name: value for name, value in self._prints().items() if now[name].is_floating_point()}
        ranks = link.gather_objects({name: value for name, value in prints.items() if value != self._at_end.get(name)})
        changed = [name for name in ranks[0] if all(name in rank for rank in ranks)]
        average_([now[name] for name in changed if len({rank[name] for rank in ranks}) > 1], link)

    def _is_as_trained(self) -> bool:
        return self._trained.items() <= self._prints().items()

    @torch.no_grad()
    def _undo_late_restore(self) -> None:
        """Stored inside and restored outside: the callback means the weights that training has."""
        if self._shown and not self._rounds.loads.are_waiting:
            restored = [name for name, value in self._prints().items() if self._shown.get(name) == value]
            overwrite(self._rounds.tensors(), {name: self._own[name] for name in restored if name in self._own})


# Local steps as a training loop's exchange.


class RoundExchange(Exchange):
    state_kind = "local_steps"

    @classmethod
    def check_compatible(cls, optimizer: Optimizer) -> None:
        require_local_optimizer(optimizer)

    def attach(self, model: nn.Module, scaler: GradScaler | None) -> None:
        super().attach(model, scaler)
        require_dense(model, "sync_every")
        self.start_rounds(self.module)
        self._swaps, self._accumulates = WeightSwaps(self.rounds), False
        self.rounds.allow_lockstep(scaler)

    def start_rounds(self, model: nn.Module) -> None:
        self.rounds = Rounds(model, self.topology, self.settings, lambda: self.optimizers)

    @property
    def current_settings(self) -> Settings:
        return self.rounds.settings

    def figures(self) -> dict[str, float]:
        figures = {"agreement": self.rounds.monitor.agreement, "conflict": self.rounds.monitor.conflict}
        return {name: value for name, value in figures.items() if value is not None}

    def begin(self) -> None:
        self.rounds.restore_own_values()  # until now, a resumed model held the global weights

    def before_forward(self) -> None:
        self._swaps.resume_training()
        super().before_forward()

    @contextmanager
    def accumulating(self) -> Iterator[None]:
        self._accumulates = True
        try:
            with super().accumulating():
                yield
        finally:
            self._accumulates = False

    def after_backward(self) -> None:
        super().after_backward()
        if self.rounds.gradients and not self._accumulates:
            self.rounds.gradients.average(trainable(self.module))

    def after_epochs_last_step(self) -> None:
        self._swaps.note_last_step()

    @contextmanager
    def stepping(self, optimizer: Optimizer) -> Iterator[Callable[..., Any]]:
        """Around a step. It yields the function that takes `optimizer.step` and its arguments, and corrects drift."""
        self.rounds.before_step(optimizer)
        yield partial(corrected_step, None if self.rounds.gradients else self.rounds.drift, optimizer)
        self.rounds.after_step(optimizer)

    def step(self, optimizer: Optimizer, take_step: Callable[[], Any]) -> Any:
        self._swaps.resume_training()  # the forward pass comes only inside the step
        with self.stepping(optimizer) as corrected, ExitStack() as stack:
            if self.settings.correct_drift:
                stack.callback(shadow(optimizer, "step", partial(corrected, optimizer.step)))
            return take_step()

    def align_buffers(self) -> None:
        """The end of a round does it."""

    def agreed(self, together: bool = True, current: bool = True) -> AbstractContextManager[None]:
        return self._swaps.agreed() if together and current else self.rounds.agreed(together, current=False)

    @contextmanager
    def editing(self) -> Iterator[None]:
        self._swaps.resume_training()
        with self.rounds.editing():
            yield

    def finish(self) -> None:
        self._swaps.resume_training()
        self.rounds.sync()
        self.rounds.loads.close()
        self._swaps.note_end()

    def leave_one_model(self) -> None:
        self._swaps.leave_one_model()

    def rank_state(self, optimizer_state: dict[str, Any]) -> RankState:
        island, own = rank_state(self.rounds)
        own |= {"scaler": self.scaler and self.scaler.state_dict(), **self.topology.traffic.counts()}
        if self.topology.shards:  # then only the ranks with the same shard have it alike
            own["shared"] = shared_state(self.rounds)
        return RankState(island, own)

    def stored(self, optimizer_state: dict[str, Any], entries: list[Entry | None]) -> dict[str, Any]:
        shared = shared_state(self.rounds)
        if self.topology.shards:
            shared |= {"anchor": None, "momentum": None}
        stored = stamped("local_steps", {"shared": shared, **layout(self.topology), "ranks": entries})
        return {**optimizer_state, LOCAL_STEPS_KEY: stored}

    def load_from(self, optimizer_state: dict[str, Any]) -> None:
        super().load_from(optimizer_state)
        if (stored := optimizer_state.get(LOCAL_STEPS_KEY)) is None:
            self.rounds.loads.take()
            return
        stored = upgrade("local_steps", stored)
        entry, shared = own_entry(stored, self.topology), stored["shared"]
        if not fits(self.rounds, shared | {"anchor": None}, None):
            # The model has loaded, so a callback has stored it under other names, as ModelPruning does.
            warn_of_lost_entries("all start a new round from its model", self.topology, "under this model's names")
            self.rounds.loads.take()
            return
        if entry is None:
            warn_of_lost_entries("all start a new round from its model", self.topology)
            shared = shared | {"anchor": None} | ({"momentum": None} if self.topology.shards else {})
        load(self.rounds, entry["shared"] if entry and self.topology.shards else shared, entry)
        if entry and self.scaler and entry["scaler"]:
            self.scaler.load_state_dict(entry["scaler"])

    def whole_entry(self) -> Entry:
        island, own = rank_state(self.rounds)
        return to_host(island | own | {"shared": shared_state(self.rounds), "scaler": None}, copy=True)

    def load_entries(self, entries: Sequence[Entry]) -> None:
        topology = self.topology
        if not (own := [entry for entry in entries if is_own(entry, topology)]):
            raise ValueError(
                f"This is rank {topology.world.rank} of {topology.world.size} in islands of {topology.inner.size}, and "
                f"it was given the state of (rank, ranks) = {[(each['rank'], each['ranks']) for each in entries]}. "
                "Load each rank's own. To go on with other ranks or islands, load only a model that was saved under "
                "agreed()."
            )
        load(self.rounds, own[0]["shared"], own[0])
        self.rounds.restore_own_values()
