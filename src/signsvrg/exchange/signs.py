"""`exchange="mean"` and `exchange="vote"`, in which islands send the signs that a sign optimizer takes anyway.

Every rank's packed signs go in, and the direction that all ranks apply comes out. Start at `SignExchange`.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.amp import GradScaler
from torch.optim import Optimizer

from signsvrg.comm.link import Transport
from signsvrg.comm.settings import Settings
from signsvrg.comm.topology import Topology
from signsvrg.devices import to_host, upload
from signsvrg.exchange.base import Exchange
from signsvrg.exchange.masks import Masks
from signsvrg.exchange.state import SIGNS_KEY, Entry, RankState, layout, own_entry
from signsvrg.kernels.noise import coins, noise_key
from signsvrg.kernels.selection import Job
from signsvrg.kernels.step import APPLY, ENCODE, PendingTally, Tally
from signsvrg.kernels.step.reference import unpack
from signsvrg.kernels.table import GRADIENT, LR, OFFSET, Table, flat, packed_bytes
from signsvrg.optim.stepping import Move, Step, Stepper, find_culprit, mean_sizes, rates_of, without_decay

# Counts votes on packed bits, 64 coordinates to an operation, without unpacking them.


def count_votes(rows: Tensor) -> Tensor:
    """For each bit position, how many rows have it set. Row k of the result is that count's binary digit k."""
    counts = rows.contiguous().view(torch.int64)[:, None]
    while len(counts) > 1:
        if len(counts) % 2:
            counts = torch.cat([counts, torch.zeros_like(counts[:1])])
        carry = torch.zeros_like(counts[::2, 0])
        digits = []
        for left, right in zip(counts[::2].unbind(1), counts[1::2].unbind(1), strict=True):
            digits.append(left ^ right ^ carry)
            carry = (left & right) | (carry & (left ^ right))
        counts = torch.stack([*digits, carry], dim=1)
    return counts[0, : len(rows).bit_length()].view(torch.uint8)


def majority(rows: Tensor, coins: Tensor) -> Tensor:
    """The bit that most rows have, and the bit of `coins` where they tie."""
    digits = count_votes(rows)
    half = len(rows) // 2
    above, equal = torch.zeros_like(coins), torch.full_like(coins, 255)
    for position in reversed(range(len(digits))):
        if half >> position & 1:
            equal &= digits[position]
        else:
            above |= equal & digits[position]
            equal &= ~digits[position]
    return above if len(rows) % 2 else above | (equal & coins)


# The few bytes in front of a rank's signs, which spare the ranks a second collective to agree on a step.
#
# Two float64: the violations, and the coordinates that are not finite. Then with error feedback a float32 scale for
# each tensor, and last a bit for each, whether it has a gradient. It is padded to whole words.

OVERFLOW = math.inf  # as the count of coordinates that are not finite: the loss scaler skipped this step
_COUNTS = 16


class MergedHeader(NamedTuple):
    """All ranks' headers, joined on the device."""

    tally: Tensor  # a row of `Tally` fields
    moving: Tensor  # for each tensor: some rank has a gradient for it, and the step counts
    scales: Tensor  # a row for each rank


def pack_header(counts: Tensor, used: np.ndarray, scales: Tensor | None) -> Tensor:
    front = [counts.view(torch.uint8), *(() if scales is None else (scales.view(torch.uint8),))]
    flags = np.packbits(used, bitorder="little")
    padding = np.zeros(-(sum(map(len, front)) + len(flags)) % 8, dtype=np.uint8)
    return torch.cat([*front, upload(np.concatenate([flags, padding]), counts.device)])


def merge_headers(rows: Tensor, tensors: int, scaled: bool) -> MergedHeader:
    rows = rows.contiguous()
    violations, non_finite = rows.view(torch.float64)[:, :2].sum(dim=0)
    end = _COUNTS + 4 * tensors * scaled
    flags = rows[:, end:].flatten()
    used = unpack(flags, 8 * len(flags)).view(len(rows), -1)[:, :tensors].amax(dim=0) > 0
    tally = torch.stack([torch.zeros_like(violations), violations / len(rows), non_finite])[None]
    return MergedHeader(tally, used & (non_finite == 0), rows.view(torch.float32)[:, _COUNTS // 4 : end // 4])


# Applies the ranks' signs where each tensor has a scale, as with error feedback.

RESIDUAL = "slice_residual"


class _Piece(NamedTuple):
    """The part of a tensor that lies in one rank's slice of the coordinates."""

    rank: int
    row: int
    offset: int
    weights: Tensor


def subtract(step: Step, table: Table, planes: Tensor, scales: Tensor, rates: Tensor) -> None:
    """Moves each row by the mean over the planes of scale·(±1). `scales` has a row for each plane."""
    shares = scales.T.double() / len(planes)
    coefficients = torch.cat([-shares.sum(dim=1, keepdim=True), 2 * shares], dim=1)
    step.backend.apply(table, planes, coefficients, 1.0, True, rates)


def subtract_mean(
    step: Step, transport: Transport, rows: Tensor, scales: Tensor, rates: Tensor, states: list[dict]
) -> None:
    """The owner of a slice compresses its mean to one bit again, with a residual that it keeps in `states`."""
    if not transport.sliced:
        subtract(step, step.table, rows, scales, rates)
        return
    width = 8 * rows.shape[1]
    pieces = list(_pieces(step.table, width))
    own_scales, bits = torch.zeros_like(scales[0]), torch.zeros_like(rows[0])
    if own := [piece for piece in pieces if piece.rank == transport.own]:
        for piece in own:
            state = states[piece.row]
            if RESIDUAL not in state or state[RESIDUAL].shape != piece.weights.shape:
                state[RESIDUAL] = torch.zeros_like(piece.weights)
        residuals = Table([states[piece.row][RESIDUAL] for piece in own], [piece.offset % width for piece in own])
        residuals.put(GRADIENT, residuals.weights)
        index = upload(np.array([piece.row for piece in own]), rows.device)
        own_rates = without_decay(rates[index])
        subtract(step, residuals, rows, -scales[:, index], own_rates)
        own_scales[index] = mean_sizes(residuals).float()
        step.backend.encode(residuals, step.key, bits)
        subtract(step, residuals, bits[None], own_scales[None, index], own_rates)
    gathered = transport.gather(torch.cat([own_scales.view(torch.uint8), bits]))()

    all_scales = gathered[:, : own_scales.nbytes].contiguous().view(torch.float32)
    rank, row = upload(np.array([piece[:2] for piece in pieces], dtype=np.int64).reshape(-1, 2), rows.device).T
    table = Table([piece.weights for piece in pieces], [piece.offset for piece in pieces])
    subtract(step, table, gathered[:, own_scales.nbytes :].reshape(1, -1), all_scales[rank, row][None], rates[row])


def _pieces(table: Table, width: int) -> Iterator[_Piece]:
    for row, (weights, start) in enumerate(zip(table.weights, table.addresses[:, OFFSET].tolist(), strict=True)):
        first, end = start, start + weights.numel()
        while first < end:
            last = min(end, first - first % width + width)
            yield _Piece(first // width, row, first, flat(weights)[first - start : last - start])
            first = last


# The exchanges of the sign optimizers: every rank's packed signs in, the direction that all ranks apply out.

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
        self._held: list[tuple[Tensor, Tensor, Tensor]] = []  # masked layers, their weights, and which may move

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

    def attach(self, model: nn.Module, scaler: GradScaler | None) -> None:
        super().attach(model, scaler)
        self._masks = Masks(self.topology, self.module)

    def use_optimizers(self, optimizers: Sequence[Any]) -> None:
        super().use_optimizers(optimizers)
        optimizers[0].stepper = self

    def step(self, optimizer: Optimizer, take_step: Callable[[], Any]) -> Any:
        output = self._scaled_step(self.scaler, optimizer, take_step) if self.scaler else take_step()
        while self._held:
            parameter, before, may_move = self._held.pop()
            parameter.data.copy_(parameter.data.where(may_move, before))
        return output

    def _scaled_step(self, scaler: GradScaler, optimizer: Optimizer, take_step: Callable[[], Any]) -> Any:
        """Each rank's scaler sees only its own gradients. One that skips the step must still tell the others."""
        before, self._sent, self._overflow = scaler.state_dict(), False, False
        output = take_step()
        if not self._sent:
            self._overflow = True
            optimizer.step()
        if self._overflow:
            self._masks.look_again()
            scale, self._overflow = before["scale"] * before["backoff_factor"], False
            scaler.load_state_dict({**before, "scale": scale, "_growth_tracker": 0})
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
        self._hold_masked(parameters)
        return [None] * len(parameters) if self._overflow else super().gradients_of(parameters)

    def _hold_masked(self, parameters: Sequence[Tensor]) -> None:
        """One bit cannot say zero. So in a masked layer, a weight for which no rank has a gradient is put back."""
        self._masks.note_step(parameters)
        if masked := [parameters[place] for place in self._masks.among(parameters, parameters)]:
            own = [torch.zeros_like(p, dtype=torch.bool) if p.grad is None else p.grad != 0 for p in masked]
            self._held = list(zip(masked, [p.data.clone() for p in masked], self._masks.on_any_rank(own), strict=True))
        self._masks.next_message()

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
