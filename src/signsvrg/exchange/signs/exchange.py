"""The exchanges of the sign optimizers: every rank's packed signs in, the direction that all ranks apply out."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from signsvrg.exchange.comm.link import Transport
from signsvrg.exchange.comm.topology import Topology
from signsvrg.exchange.drivers.base import Exchange
from signsvrg.exchange.settings import Settings
from signsvrg.exchange.signs.bitplanes import count_votes, majority
from signsvrg.exchange.signs.header import OVERFLOW, MergedHeader, merge_headers, pack_header
from signsvrg.exchange.signs.scaled import RESIDUAL, subtract, subtract_mean
from signsvrg.exchange.state import SIGNS_KEY, Entry, RankState, layout, own_entry
from signsvrg.kernels.interface import PendingTally, Tally
from signsvrg.kernels.launch import APPLY, ENCODE
from signsvrg.kernels.noise import coins, noise_key
from signsvrg.kernels.table import GRADIENT, LR, OFFSET, Table, packed_bytes
from signsvrg.kernels.trial import Job
from signsvrg.optim.stepping import Move, Step, Stepper, find_culprit, mean_sizes, rates_of, without_decay
from signsvrg.transfer import to_host, upload

_TIE_BREAKER = -1  # stands in for a rank, in the key of the coins that all ranks share


class SignExchange(Exchange, Stepper):
    """Takes the place of the optimizer's `stepper`. An island steps as one rank, on the mean that DDP took in it."""

    needs_one_optimizer = sends_signs = True
    name: str
    most_ranks_unsliced: int

    def __init__(self, settings: Settings, topology: Topology) -> None:
        super().__init__(settings, topology)
        self.link = link = topology.between
        self._transport = Transport(link, self.most_ranks_unsliced)
        self.noise_stream = link.rank
        self._sent = self._overflow = False

    def _reduce(self, step: Step, rows: Tensor) -> tuple[Tensor, list[int], int]:
        """Returns planes, whole coefficients and a divisor: the direction is exactly (c₀ + Σ c_k·bit_k) / divisor."""
        raise NotImplementedError

    def _planes(self) -> int:
        """How many `_reduce` returns."""
        return 1

    @classmethod
    def check_compatible(cls, optimizer: Optimizer) -> None:
        if not hasattr(optimizer, "stepper"):
            raise ValueError(
                f"exchange={cls.name!r} sends signs, and {type(optimizer).__name__} needs float gradients. Use "
                "exchange='onebit' or exchange='allreduce', or one of SignSVRG, AdaptiveSignSVRG, "
                "SignSGD, SignSGDPlus and EFSignSGD."
            )
        if not getattr(optimizer, "signs_are_the_step", True):
            raise ValueError(
                f"exchange={cls.name!r} sends signs, and each rank's {type(optimizer).__name__} would take them in "
                "a basis of its own. Use exchange='twobit' or exchange='onebit'."
            )

    def use_optimizers(self, optimizers: Sequence[Any]) -> None:
        super().use_optimizers(optimizers)
        optimizers[0].stepper = self

    def step(self, optimizer: Optimizer, take_step: Callable[[], Any]) -> Any:
        if self._scaler is None:
            return take_step()
        # Each rank's scaler sees only its own gradients. One that skips the step must still tell the others.
        before, self._sent, self._overflow = self._scaler.state_dict(), False, False
        output = take_step()
        if not self._sent:
            self._overflow = True
            optimizer.step()
        if self._overflow:
            scale, self._overflow = before["scale"] * before["backoff_factor"], False
            self._scaler.load_state_dict({**before, "scale": scale, "_growth_tracker": 0})
        return output

    def rank_state(self, optimizer_state: dict[str, Any]) -> RankState | None:
        if self.link.size == 1 or not any(optimizer_state["state"].values()):
            return None
        return RankState(to_host(optimizer_state["state"]), {})

    def stored(self, optimizer_state: dict[str, Any], entries: list[Entry | None]) -> dict[str, Any]:
        """The mean of the states at hand goes where any other run looks for state."""
        known = [entry for entry in entries if entry]

        def mean_of(index: int, name: str) -> Any:
            return sum(each[index][name] for each in known) / len(known) if known else states[index][name]

        states = known[0] if known else optimizer_state["state"]
        mean = {
            index: {name: mean_of(index, name) for name in own.keys() - {RESIDUAL}} for index, own in states.items()
        }
        own = {**optimizer_state[SIGNS_KEY], **layout(self.topology), "ranks": entries}
        return {**optimizer_state, "state": mean, SIGNS_KEY: own}

    def own_state(self, stored: dict[str, Any]) -> Any:
        return deepcopy(own_entry(stored, self.topology))

    def jobs(self, q: float, commits: Sequence[bool], scaled: bool) -> set[Job]:
        planes = {1, self.link.size} if scaled else {self._planes()}
        return {Job(ENCODE), *(Job(APPLY, q, commit, count) for commit in commits for count in planes)}

    def gradients_of(self, parameters: Sequence[Tensor]) -> list[Tensor | None]:
        return [None] * len(parameters) if self._overflow else super().gradients_of(parameters)

    def may_move(self, gradients: Sequence[Tensor | None]) -> np.ndarray:
        return np.ones(len(gradients), dtype=bool)  # another rank may have a gradient

    def take_signs(self, step: Step, q: float) -> Move:
        table, bits = step.table, self._blank_signs(step.table)
        counts = None if self._overflow else torch.cat(step.backend.encode(table, step.key, bits).rows).sum(dim=0)[1:]
        verdict, rows = self._send(step, counts, None, bits)
        planes, row, divisor = self._reduce(step, rows)
        coefficients = upload(np.array(row, dtype=np.float64), bits.device).expand(len(table), -1)
        table.scalars[:, LR] /= divisor
        rates = rates_of(table, verdict.moving)

        def move(commit: bool) -> PendingTally:
            pending = step.backend.apply(table, planes, coefficients, q, commit, rates)
            pending.rows.append(verdict.tally)
            return pending

        return move

    def wait_for(self, step: Step, pending: PendingTally) -> Tally | None:
        tally = pending.read()
        self._overflow = tally.non_finite == OVERFLOW
        if tally.non_finite and not self._overflow:  # every rank knows that by now, and so names the same tensor
            own = upload(np.array([find_culprit(step.table)]), self.link.device)
            step.refuse(int(self.link.uncounted().all_gather(own)().max()))
        return None if self._overflow else tally

    def step_with_feedback(self, step: Step, errors: Table, states: list[dict[str, Tensor]]) -> None:
        bits, scales = self._blank_signs(errors), mean_sizes(errors).float()
        step.backend.encode(errors, step.key, bits)
        counts = torch.nn.functional.pad((~scales.isfinite()).sum().double()[None], (1, 0))
        verdict, rows = self._send(step, None if self._overflow else counts, scales, bits)
        rates = rates_of(step.table, verdict.moving & upload(step.table.moves, bits.device), lr=1.0)
        subtract(step, errors, bits[None], scales[None], without_decay(rates))
        subtract_mean(step, self._transport, rows, verdict.scales, rates, states)
        self.wait_for(replace(step, table=errors), PendingTally([verdict.tally]))

    def _blank_signs(self, table: Table) -> Tensor:
        """Padded so that every slice is whole 64-bit words."""
        size = packed_bytes(int(table.addresses[-1, OFFSET] + table.counts[-1]))
        return torch.zeros(size + -size % (8 * self._transport.parts), dtype=torch.uint8, device=self.link.device)

    def _send(
        self, step: Step, counts: Tensor | None, scales: Tensor | None, bits: Tensor
    ) -> tuple[MergedHeader, Tensor]:
        """Returns what every rank acts on alike, and each rank's signs for this rank's slice."""
        used = np.array([gradient is not None for gradient in step.table.columns[GRADIENT]])
        front = pack_header(upload(np.array([0, OVERFLOW]), bits.device) if counts is None else counts, used, scales)
        parts, self._sent = self._transport.parts, True
        rows = self._transport.scatter(torch.cat([front.expand(parts, -1), bits.view(parts, -1)], dim=1))()
        return merge_headers(rows[:, : len(front)], len(used), scales is not None), rows[:, len(front) :]

    def _join_slices(self, planes: Tensor) -> Tensor:
        return self._transport.gather(planes)().transpose(0, 1).flatten(1).contiguous()


class MeanOfSigns(SignExchange):
    name, most_ranks_unsliced = "mean", 4

    def _planes(self) -> int:
        return self.link.size.bit_length() if self._transport.sliced else self.link.size

    def _reduce(self, step: Step, rows: Tensor) -> tuple[Tensor, list[int], int]:
        size = self.link.size
        if not self._transport.sliced:
            return rows, [-size] + [2] * size, size
        digits = self._join_slices(count_votes(rows))
        return digits, [-size] + [2 << position for position in range(len(digits))], size


class MajorityVote(SignExchange):
    name, most_ranks_unsliced = "vote", 2

    @classmethod
    def check_compatible(cls, optimizer: Any) -> None:
        super().check_compatible(optimizer)
        if optimizer.scales_signs:
            raise ValueError("A vote discards the scales that error feedback relies on. Use exchange='mean'.")

    def _reduce(self, step: Step, rows: Tensor) -> tuple[Tensor, list[int], int]:
        key, width = noise_key(step.seed, step.number, _TIE_BREAKER), rows.shape[1]
        ties = rows[0] if len(rows) % 2 else coins(key, self._transport.own * width, width, rows.device)
        return self._join_slices(majority(rows, ties)[None]), [-1, 2], 1
