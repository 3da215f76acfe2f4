"""A rank's compressed all-reduce of gradients, whatever hands them in."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.amp import GradScaler

from signsvrg.exchange import state as states
from signsvrg.exchange.comm.topology import Topology
from signsvrg.exchange.gradients import loss_scale, trainable
from signsvrg.exchange.onebit.bucket import PendingBucket, Route
from signsvrg.exchange.onebit.ledger import Ledger
from signsvrg.exchange.onebit.residuals import require_fit, stored_layouts
from signsvrg.exchange.onebit.tiling import BucketPlan
from signsvrg.exchange.shards import local, reshard, sharded_like
from signsvrg.exchange.vector import Vector, copy_, in_memory_order
from signsvrg.transfer import upload
from signsvrg.validation import require_number

FORMAT_VERSION = 2
GAINS = {1: 1.4, 2: 1.08}  # by bits
_MOST_PLANS = 256


def require_codec(bits: int, gain: float | None) -> None:
    if type(bits) is not int or bits not in GAINS:
        raise ValueError(f"Invalid bits: {bits!r}. Use 1 or 2.")
    if gain is not None:
        require_number("gain", gain, strict=True, below=2)


class Compressor:
    """It starts with the trainable parameters, and takes on later ones in cohorts without disturbing those."""

    ledger: Ledger

    def __init__(
        self,
        model: nn.Module,
        topology: Topology,
        bits: int,
        scaler: GradScaler | None,
        gain: float | None = None,
        backend: str = "auto",
    ) -> None:
        self._model, self.topology, self._scaler = model, topology, scaler
        self._bits, self._backend = bits, backend
        self._gain = float(gain or GAINS[bits])
        self._start([trainable(model)])

    def _start(self, cohorts: Sequence[Sequence[Tensor]]) -> None:
        if hasattr(self, "ledger"):
            self.ledger.close()
        self._route = Route.of([], self.topology, self._bits, (self._gain, self._gain), self._backend)
        self.ledger = Ledger(self._route.residuals, self.topology.device)
        self.indices: dict[Tensor, int] = {}
        self._cohorts: list[list[Tensor]] = []
        self._known_positions: list[list[int]] = []
        self._plans: dict[tuple[int, ...], BucketPlan] = {}
        for cohort in cohorts:
            self.cover(cohort)

    def cover(self, parameters: Sequence[Tensor]) -> None:
        if new := [parameter for parameter in parameters if parameter not in self.indices]:
            self.indices |= {parameter: index for index, parameter in enumerate(new, len(self.indices))}
            self._cohorts.append(new)
            self._route.tiling.extend(new)
            self._route.residuals.grow()
            self.ledger.extend(new)
            self._positions()

    def plan(self, parameters: Sequence[Tensor]) -> BucketPlan | None:
        """None unless all are covered, in the layout that they have now."""
        indices, layouts = tuple(self.indices.get(p, -1) for p in parameters), self._route.tiling.layouts
        if indices not in self._plans:
            pairs = zip(parameters, indices, strict=True)
            if -1 in indices or any(in_memory_order(p).stride() != layouts[i].stride() for p, i in pairs):
                return None
            if len(self._plans) >= _MOST_PLANS + len(self.indices):
                self._plans.clear()
            self._plans[indices] = self._route.plan(indices)
        return self._plans[indices]

    def send(self, plan: BucketPlan, values: Tensor, used: Sequence[bool] | None) -> PendingBucket:
        device = self.topology.device
        flags = None if used is None else upload(torch.tensor(used, dtype=torch.float32, device="cpu"), device)
        return PendingBucket(self._route, plan, values, loss_scale(self._scaler, device), flags)

    def settle(self, buckets: Sequence[PendingBucket]) -> list[Tensor]:
        """One step's buckets, which count together or not at all."""
        all_finite = torch.stack([bucket.wait() for bucket in buckets]).all()
        means = [bucket.finish(all_finite) for bucket in buckets]
        parts = [part for mean, each in zip(means, buckets, strict=True) for part in mean.split(each.plan.lengths)]
        indices = [index for bucket in buckets for index in bucket.plan.indices]
        self.ledger.note(indices, parts, loss_scale(self._scaler, self.topology.device), all_finite)
        return means

    @torch.no_grad()
    def average(self, parameters: Sequence[Tensor]) -> None:
        """Gradients that are in no bucket of DDP's. One that no rank has used keeps its None."""
        self.cover(parameters)
        plan, values = self.plan(parameters), Vector(parameters)
        if plan is None:
            raise RuntimeError("A parameter's memory format has changed. Set it before training starts.")
        present = {p: part for p, part in zip(parameters, values.parts, strict=True) if p.grad is not None}
        copy_(list(present.values()), [p.grad for p in present])  # type: ignore[misc]
        used = [parameter in present for parameter in self.indices]
        self.settle([bucket := self.send(plan, values.whole, used)])
        copy_([p.grad for p in present], list(present.values()))  # type: ignore[misc]
        if len(present) < len(parameters):
            elsewhere = bucket.used_parameters(len(self.indices))
            if shards := self.topology.shards:  # an empty shard has no tile to tell it by
                shards.sum_vector_(elsewhere)
            flags = elsewhere.tolist()
            for parameter, part in zip(parameters, values.parts, strict=True):
                if parameter not in present and flags[self.indices[parameter]]:
                    parameter.grad = sharded_like(part.to(parameter.dtype, copy=True), parameter)

    def _positions(self) -> list[list[int]]:
        """Of each cohort's parameters in the model, or −1 for one that is not in it."""
        positions: dict[Tensor, int] = {parameter: at for at, parameter in enumerate(self._model.parameters())}
        if any(parameter in positions for parameter in self.indices):  # a move off a device may have replaced them all
            self._known_positions = [[positions.get(p, -1) for p in cohort] for cohort in self._cohorts]
        return self._known_positions

    def state_dict(self) -> dict[str, Any]:
        """This rank's own, on the CPU."""
        reshard(self._model)
        cohorts = self._positions()
        with self.ledger.as_of_last_step():
            own = self._route.residuals.state_dict() | self.ledger.state_dict()
        place = states.place(self.topology) | self.topology.traffic.counts()
        return {"format_version": FORMAT_VERSION, **place, "cohorts": cohorts, **own}

    def _stored_cohorts(self, state: Mapping[str, Any]) -> list[list[Tensor]]:
        """Version 1 has one, of the parameters that were trainable at the start."""
        reshard(self._model)
        known: list[Tensor] = list(self._model.parameters())
        require_fit(all(at < len(known) for cohort in state.get("cohorts", ()) for at in cohort))
        stand_ins = iter([torch.empty_strided(*layout, device="meta") for layout in stored_layouts(state)])
        cohorts = [
            [known[at] if at >= 0 else other for at, other in zip(cohort, stand_ins, strict=False)]
            for cohort in state.get("cohorts", ())
        ] or self._cohorts[:1]
        shapes = [list(local(parameter).shape) for cohort in cohorts for parameter in cohort]
        require_fit(shapes == [shape for shape, _ in stored_layouts(state)])
        return cohorts

    def load_own(self, state: Mapping[str, Any]) -> None:
        """The stored parameters get their tiles again, even those that are frozen now."""
        wanted = list(self.indices)
        self._start(self._stored_cohorts(state))
        self._route.residuals.load(state, self.topology.outer.size)
        self.ledger.load_state_dict(state)
        self.cover([parameter for parameter in wanted if parameter.requires_grad])
        self.topology.traffic.restore(state)

    def load_all(self, of_all_ranks: Sequence[Mapping[str, Any]]) -> None:
        stored = [[p for cohort in self._stored_cohorts(state) for p in cohort] for state in of_all_ranks]
        self._start([*self._cohorts, stored[0]])
        places = [[self.indices[parameter] for parameter in parameters] for parameters in stored]
        islands = len(of_all_ranks) // of_all_ranks[0].get("island_size", 1)
        self._route.residuals.add_mean(of_all_ranks, islands, places)
        self.topology.traffic.restore(of_all_ranks[0])
