"""Averages gradients at every step with any averager. It has what DDP's buckets and FSDP's shards share.

That is the loss scale, steps that overflow, parameters that come later or go unused, and saving the residuals.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.amp import GradScaler
from torch.optim import Optimizer

from signsvrg.codecs import AVERAGERS
from signsvrg.codecs.base import Mean, Vector, copy_, in_memory_order
from signsvrg.codecs.tiles import require_same_shapes
from signsvrg.comm.fsdp import local, reshard, sharded_like
from signsvrg.comm.link import Pending
from signsvrg.comm.settings import Settings
from signsvrg.comm.topology import Topology
from signsvrg.devices import upload
from signsvrg.exchange import state as states
from signsvrg.exchange.base import Exchange, PlainExchange, average_gradients, require_dense, trainable
from signsvrg.exchange.masks import Masks
from signsvrg.exchange.residuals import ResidualGuard
from signsvrg.exchange.state import Entry, RankState
from signsvrg.migrate import stamped, upgrade


class Sent(NamedTuple):
    """Gradients whose mean is on its way."""

    pending: Pending[Mean]
    indices: Sequence[int]  # of their parameters
    masked: list[tuple[Tensor, Tensor]]  # views of the values of masked layers, and where this rank has a gradient


class GradientAverage:
    """One rank's averager of gradients.

    It starts with the trainable parameters. An averager that takes buckets is given later ones too, a cohort at a time.
    """

    def __init__(
        self,
        model: nn.Module,
        topology: Topology,
        settings: Settings,
        scaler: GradScaler | None,
        masks: Masks | None = None,
    ) -> None:
        self._model, self.topology, self._settings, self._scaler = model, topology, settings, scaler
        self._optimizers: Sequence[Optimizer] | None = ()
        self.guard: ResidualGuard | None = None
        self._masks = masks or Masks(topology)
        self._restart([trainable(model)])

    def _restart(self, cohorts: Sequence[Sequence[Tensor]]) -> None:
        self.indices: dict[Tensor, int] = {}
        self._cohorts: list[list[Tensor]] = []
        self._known_positions: list[list[int]] = []
        self._checked: set[tuple[int, ...]] = set()
        self.averager = averager = AVERAGERS[self._settings.exchange](cohorts[0], self.topology, self._settings)
        if self.guard:
            self.guard.close()
        self.guard = ResidualGuard(averager) if averager.has_residual and averager.guards_residual else None
        self.follow(self._optimizers)
        self._register(cohorts[0])
        for cohort in cohorts[1:]:
            self._extend(cohort)

    def _register(self, cohort: Sequence[Tensor]) -> None:
        self.indices |= {parameter: index for index, parameter in enumerate(cohort, len(self.indices))}
        self._cohorts.append(list(cohort))
        self._positions()
        if self.guard:
            self.guard.extend(cohort)

    def _extend(self, parameters: Sequence[Tensor]) -> None:
        if new := [parameter for parameter in parameters if parameter not in self.indices]:
            self.averager.extend(new)
            self._register(new)

    def follow(self, optimizers: Sequence[Optimizer] | None) -> None:
        """Tells it the optimizers that apply the gradients, or with None that they are not known."""
        self._optimizers = optimizers
        if self.guard:
            self.guard.follow(optimizers)

    def indices_of(self, parameters: Sequence[Tensor]) -> tuple[int, ...] | None:
        """None unless the averager knows them all, in the memory layout that they have now."""
        indices, layouts = tuple(self.indices.get(p, -1) for p in parameters), self.averager.layouts
        if indices not in self._checked:
            pairs = zip(parameters, indices, strict=True)
            if -1 in indices or any(in_memory_order(p).stride() != layouts[i].stride() for p, i in pairs):
                return None
            if len(self._checked) > len(self.indices):
                self._checked.clear()
            self._checked.add(indices)
        return indices

    def _loss_scale(self) -> Tensor | None:
        """On the device, because `get_scale` would wait for it."""
        if self._scaler is None:
            return None
        return self._scaler.scale(torch.ones((), dtype=torch.float32, device=self.topology.device))

    def start(self, values: Tensor, indices: tuple[int, ...], used: Sequence[bool] | None = None) -> Sent:
        """`values` has the gradients of the parameters at `indices`. `used` has a flag for every parameter."""
        flags = None
        if used is not None and self.averager.sends_usage:
            flags = upload(torch.tensor(used, dtype=torch.float32, device="cpu"), self.topology.device)
        scale = self._loss_scale() if self.averager.has_residual else None
        masked = [(part, part != 0) for part in self._masked_parts(values, indices)]
        pending = self.averager.start(values, indices=indices, within_island=True, loss_scale=scale, used=flags)
        return Sent(pending, indices, masked)

    def _masked_parts(self, values: Tensor, indices: tuple[int, ...]) -> list[Tensor]:
        if not self.averager.has_residual:  # floats keep their zeros
            return []
        known = list(self.indices)
        parameters = [known[index] for index in indices]
        if not (places := self._masks.among(parameters, [local(p).detach() for p in parameters])):
            return []
        parts = values.split([self.averager.layouts[index].numel() for index in indices])
        return [parts[place] for place in places]

    def finish(self, step: Sequence[Sent]) -> list[Tensor]:
        """The means of all that one step has sent. If any is not finite, no residual changes."""
        means = [sent.pending.wait() for sent in step]
        all_finite = torch.stack([mean.finite for mean in means]).all() if self.averager.has_residual else True
        vectors = [mean.finish(all_finite) for mean in means]
        if masked := [each for sent in step for each in sent.masked]:
            for (part, _), used in zip(masked, self._masks.on_any_rank([own for _, own in masked]), strict=True):
                part.mul_(used)
        self._masks.next_message()
        if self.guard and isinstance(all_finite, Tensor):
            sizes = [[self.averager.layouts[index].numel() for index in sent.indices] for sent in step]
            parts = [part for vector, lengths in zip(vectors, sizes, strict=True) for part in vector.split(lengths)]
            self.guard.note([index for sent in step for index in sent.indices], parts, self._loss_scale(), all_finite)
        return vectors

    @torch.no_grad()
    def average(self, parameters: Sequence[Tensor]) -> None:
        """Averages `.grad` outside of DDP's buckets. A parameter that no rank has used keeps its None."""
        if self.averager.takes_buckets:
            self._extend(parameters)
        else:
            if late := [parameter for parameter in parameters if parameter not in self.indices]:
                average_gradients(late, self.topology.world)
            parameters = list(self.indices)
        indices, values = self.indices_of(parameters), Vector(parameters)
        if indices is None:
            raise RuntimeError("A parameter's memory format has changed. Set it before training starts.")
        present = {p: part for p, part in zip(parameters, values.parts, strict=True) if p.grad is not None}
        copy_(list(present.values()), [p.grad for p in present])  # type: ignore[misc]
        used = [parameter in present for parameter in self.indices]
        self.finish([sent := self.start(values.whole, indices, used)])
        copy_([p.grad for p in present], list(present.values()))  # type: ignore[misc]
        if not self.averager.sends_usage:
            used_by_any = self.topology.world.sum_numbers(used)
        elif len(present) < len(parameters):
            usage, shards = sent.pending.wait().usage(), self.topology.shards
            used_by_any = (shards.sum_vector_(usage) if shards else usage).tolist()  # an empty shard has no flags
        else:
            return
        for parameter, part in zip(parameters, values.parts, strict=True):
            if parameter not in present and used_by_any[self.indices[parameter]]:
                parameter.grad = sharded_like(part.to(parameter.dtype, copy=True), parameter)

    def _positions(self) -> list[list[int]]:
        """Of each cohort's parameters in the model, or −1 for one that is not in it."""
        positions: dict[Tensor, int] = {parameter: at for at, parameter in enumerate(self._model.parameters())}
        if any(parameter in positions for parameter in self.indices):  # a move off a device may have replaced them all
            self._known_positions = [[positions.get(p, -1) for p in cohort] for cohort in self._cohorts]
        return self._known_positions

    def state_dict(self) -> dict[str, Any]:
        """This rank's own, on the CPU."""
        if self.guard is None:
            return self.averager.state_dict()
        reshard(self._model)
        with self.guard.as_of_last_step():
            own = self.averager.state_dict() | self.guard.state_dict()
        place = states.place(self.topology) | self.topology.traffic.counts()
        return stamped("residuals", {**place, "cohorts": self._positions(), **own})

    def _stored_cohorts(self, state: Mapping[str, Any]) -> list[list[Tensor]]:
        """A state that lists none belongs to the parameters that were trainable at the start."""
        reshard(self._model)
        known: list[Tensor] = list(self._model.parameters())
        require_same_shapes(all(at < len(known) for cohort in state["cohorts"] for at in cohort))
        stand_ins = iter([torch.empty_strided(*layout, device="meta") for layout in state["layouts"]])
        cohorts = [
            [known[at] if at >= 0 else other for at, other in zip(cohort, stand_ins, strict=False)]
            for cohort in state["cohorts"]
        ] or self._cohorts[:1]
        shapes = [list(local(parameter).shape) for cohort in cohorts for parameter in cohort]
        require_same_shapes(shapes == [shape for shape, _ in state["layouts"]])
        return cohorts

    def load_own(self, state: Mapping[str, Any]) -> None:
        """The stored parameters get their residuals again, even those that are frozen now."""
        if self.guard is None:
            self.averager.load_state_dict(state)
            return
        state = upgrade("residuals", state)
        wanted = list(self.indices)
        if self.averager.takes_buckets:
            self._restart(self._stored_cohorts(state))
        self.averager.load_state_dict(state)
        self.guard.load_state_dict(state)
        self._extend([parameter for parameter in wanted if parameter.requires_grad])
        self.topology.traffic.restore(state)

    def load_all(self, of_all_ranks: Sequence[Mapping[str, Any]]) -> bool:
        """Takes over the residuals of other ranks, which may have been more or fewer. Returns whether it could."""
        if not self.averager.takes_buckets:
            return self.averager.load_merged(of_all_ranks, [range(len(self.indices))] * len(of_all_ranks))
        of_all_ranks = [upgrade("residuals", state) for state in of_all_ranks]
        stored = [[p for cohort in self._stored_cohorts(state) for p in cohort] for state in of_all_ranks]
        self._restart([*self._cohorts, stored[0]])
        self.topology.traffic.restore(of_all_ranks[0])
        return self.averager.load_merged(of_all_ranks, [[self.indices[p] for p in each] for each in stored])


class GradientExchange(Exchange):
    """Base class of the two drivers that average at every step. It saves and loads their residuals."""

    state_kind = "residuals"
    gradients: GradientAverage | None = None  # None where the mean is exact, and needs no averager

    def _make_average(self, model: nn.Module, scaler: GradScaler | None) -> GradientAverage:
        if AVERAGERS[self.settings.exchange].has_residual or self.settings.sharded:
            require_dense(model, str(self.settings))
        self.gradients = GradientAverage(model, self.topology, self.settings, scaler)
        return self.gradients

    def use_optimizers(self, optimizers: Sequence[Optimizer]) -> None:
        super().use_optimizers(optimizers)
        if self.gradients:  # a module that hands Lightning no optimizer steps one of its own
            self.gradients.follow(optimizers if any(each.param_groups for each in optimizers) else None)

    def rank_state(self, optimizer_state: dict[str, Any]) -> RankState | None:
        if not (self.gradients and self.gradients.averager.has_residual):
            return None
        own = self.gradients.state_dict()
        return RankState({key: own.pop(key) for key in self.gradients.averager.island_keys}, own)

    def stored(self, optimizer_state: dict[str, Any], entries: list[Entry | None]) -> dict[str, Any]:
        stored = {"name": self.settings.exchange, **states.layout(self.topology), "ranks": entries}
        return {**optimizer_state, states.FEEDBACK_KEY: stored}

    def load_from(self, optimizer_state: dict[str, Any]) -> None:
        super().load_from(optimizer_state)
        stored, topology = optimizer_state.get(states.FEEDBACK_KEY), self.topology
        if not (self.gradients and stored and stored["name"] == self.settings.exchange):
            return
        if (entry := states.own_entry(stored, topology)) is not None:
            self.gradients.load_own(entry)
            return
        is_whole = None not in stored["ranks"] and stored["shards"] == states.layout(topology)["shards"] == 1
        if not (is_whole and self.gradients.load_all(stored["ranks"])):
            states.warn_of_lost_entries("the residuals start at zero, which loses about one step's gradient", topology)

    def whole_entry(self) -> Entry:
        assert self.gradients is not None
        return self.gradients.state_dict()

    def load_entries(self, entries: Sequence[Entry]) -> None:
        """Without an entry of its own, it takes over those of all ranks, which may have been more or fewer."""
        assert self.gradients is not None
        topology, places = self.topology, [(entry["rank"], entry["ranks"]) for entry in entries]
        if own := [entry for entry in entries if states.is_own(entry, topology)]:
            self.gradients.load_own(own[0])
        elif entries and sorted(places) == [(rank, len(entries)) for rank in range(len(entries))]:
            self.gradients.load_all(entries)
        else:
            raise ValueError(
                f"This is rank {topology.world.rank} of {topology.world.size} in islands of {topology.inner.size}, and "
                f"it was given the residuals of (rank, ranks) = {places}. Save state_dict() on every rank, and load "
                "this rank's own, or a list of them all."
            )


def settings_for_bits(bits: int, **rest: Any) -> Settings:
    if type(bits) is not int or bits not in (1, 2):
        raise ValueError(f"Invalid bits: {bits!r}. Use 1 or 2.")
    return Settings("onebit" if bits == 1 else "twobit", **rest)


class CompressedState(PlainExchange):
    """Base class of what `OneBitState` and `compress_shards` hand to a plain PyTorch loop."""

    def __init__(self, exchange: GradientExchange) -> None:
        assert exchange.gradients is not None
        self._exchange = exchange
        exchange.gradients.follow(None)

    def __getstate__(self) -> dict[str, Any]:
        """A copy of a DDP model has no hook, as with PyTorch's own, and so needs nothing of this."""
        return {}

    def __getattr__(self, name: str) -> Any:
        cure = ". A copy or a pickle of it is empty: save its state_dict()" * (not vars(self))
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}{cure}.")
