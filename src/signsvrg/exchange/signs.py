"""The exchanges of the sign optimizers: every rank's packed signs in, the direction that all ranks apply out."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from signsvrg.exchange.base import Exchange, ExchangeOptions
from signsvrg.exchange.bitplanes import count_votes, majority
from signsvrg.exchange.header import Header
from signsvrg.exchange.link import Link
from signsvrg.exchange.rank_state import with_all_ranks
from signsvrg.exchange.scaled_signs import subtract, subtract_mean
from signsvrg.exchange.stepping import Move, Step, Stepper, mean_sizes
from signsvrg.exchange.transport import Transport
from signsvrg.kernels.interface import Operand, PendingTally, packed_bytes
from signsvrg.kernels.noise import noise_key

_TIE_BREAKER = -1  # stands in for a rank, in the key of the coins that all ranks share


class SignExchange(Exchange, Stepper):
    """Takes the place of the optimizer's `stepper`."""

    uses_ddp, sends_signs = False, True
    name: str
    most_ranks_unsliced: int

    def __init__(self, link: Link, options: ExchangeOptions) -> None:
        super().__init__(link, options)
        self._transport = Transport(link, self.most_ranks_unsliced)
        self.noise_stream = link.rank
        self._sent = self._overflow = False

    def _reduce(self, step: Step, rows: Tensor) -> tuple[Tensor, list[int], int]:
        """Returns planes, whole coefficients and a divisor: the direction is exactly (c₀ + Σ c_k·bit_k) / divisor."""
        raise NotImplementedError

    @classmethod
    def require_fit(cls, optimizer: Optimizer) -> None:
        if not hasattr(optimizer, "stepper"):
            raise ValueError(
                f"exchange={cls.name!r} sends signs, and {type(optimizer).__name__} needs float gradients. Use "
                "exchange='onebit' or exchange='allreduce', or one of SignSVRG, AdaptiveSignSVRG, "
                "SignSGD, SignSGDPlus and EFSignSGD."
            )

    def serve(self, optimizer: Any) -> None:
        super().serve(optimizer)
        optimizer.stepper = self

    def before_forward(self) -> None:
        pass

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

    def with_all_ranks(self, optimizer_state: dict[str, Any]) -> dict[str, Any]:
        return with_all_ranks(optimizer_state, self.link)

    def own_state(self, stored: list[Any]) -> Any:
        return stored[self.link.rank] if len(stored) == self.link.size else None

    def gradient_of(self, parameter: Tensor) -> Tensor | None:
        return None if self._overflow else parameter.grad

    def may_move(self, gradient: Tensor | None) -> bool:
        return True  # another rank may have a gradient

    def settle(self, step: Step, q: float) -> Move | None:
        header, bits = self._blank_message(step.operands)
        if not self._overflow:
            tally = step.backend.encode(step.operands, step.key, bits).read()
            header.violations, header.culprit = tally.violations, step.find_culprit() if tally.non_finite else -1
        header, rows = self._send(step, header, bits)
        if header.overflow:
            return None
        planes, row, divisor = self._reduce(step, rows)
        coefficients = torch.tensor(row, dtype=torch.float64).expand(len(step.operands), -1)
        for operand in step.operands:
            operand.lr /= divisor

        def move(commit: bool) -> PendingTally:
            pending = step.backend.apply(step.operands, planes, coefficients, q, commit)
            pending.rows.append(torch.tensor([[0, header.violations, 0]], dtype=torch.float64))
            return pending

        return move

    def spend(self, step: Step, errors: list[Operand], states: list[dict[str, Tensor]]) -> None:
        header, bits = self._blank_message(step.operands)
        scales = mean_sizes(errors)
        header.scales = scales.astype(np.float32)
        header.culprit = next(iter(np.flatnonzero(~np.isfinite(scales)).tolist()), -1)
        step.backend.encode(errors, step.key, bits)
        merged, rows = self._send(step, header, bits)
        if not merged.overflow:
            assert merged.scales is not None
            for operand, error in zip(step.operands, errors, strict=True):
                operand.lr = error.lr = float(operand.moves)
            subtract(step, errors, bits[None], header.scales[None])
            subtract_mean(step, self._transport, rows, merged.scales, states)

    def _blank_message(self, operands: list[Operand]) -> tuple[Header, Tensor]:
        """The signs are padded so that every slice is whole 64-bit words."""
        header = Header(np.array([operand.gradient is not None for operand in operands]), overflow=self._overflow)
        size = packed_bytes(operands[-1].offset + operands[-1].weights.numel())
        size += -size % (8 * self._transport.parts)
        return header, torch.zeros(size, dtype=torch.uint8, device=self.link.device)

    def _send(self, step: Step, header: Header, bits: Tensor) -> tuple[Header, Tensor]:
        """Returns the merged header, which every rank acts on alike, and each rank's signs for this rank's slice."""
        front, parts = header.pack(bits.device), self._transport.parts
        rows = self._transport.deal(torch.cat([front.expand(parts, -1), bits.view(parts, -1)], dim=1))()
        header = header.merge(rows[:, : len(front)])
        self._sent, self._overflow = True, header.overflow
        if header.culprit >= 0:
            step.refuse(header.culprit)
        for operand, used in zip(step.operands, header.used, strict=True):
            if not used:
                operand.lr, operand.keep = 0.0, 1.0
        return header, rows[:, len(front) :]

    def _join_slices(self, planes: Tensor) -> Tensor:
        return self._transport.collect(planes)().transpose(0, 1).flatten(1).contiguous()


class MeanOfSigns(SignExchange):
    name, most_ranks_unsliced = "mean", 4

    def _reduce(self, step: Step, rows: Tensor) -> tuple[Tensor, list[int], int]:
        size = self.link.size
        if not self._transport.sliced:
            return rows, [-size] + [2] * size, size
        digits = self._join_slices(count_votes(rows))
        return digits, [-size] + [2 << position for position in range(len(digits))], size


class MajorityVote(SignExchange):
    name, most_ranks_unsliced = "vote", 2

    @classmethod
    def require_fit(cls, optimizer: Any) -> None:
        super().require_fit(optimizer)
        if optimizer.scales_signs:
            raise ValueError("A vote discards the scales that error feedback relies on. Use exchange='mean'.")

    def _reduce(self, step: Step, rows: Tensor) -> tuple[Tensor, list[int], int]:
        words = rows.shape[1] // 8
        stream = np.random.PCG64(list(noise_key(step.seed, step.number, _TIE_BREAKER)))
        coins = stream.advance(self._transport.own * words).random_raw(words).view(np.uint8)
        return self._join_slices(majority(rows, torch.from_numpy(coins).to(rows.device))[None]), [-1, 2], 1
