"""The rounds of local steps, whatever loop drives them. With floats and no correction, it is DiLoCo.

δ = the ranks' mean of (w − anchor);    m ← β·m + δ;    anchor ← anchor + outer_lr·(δ + β·m);    w ← anchor
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from signsvrg.exchange.link import Link
from signsvrg.exchange.local.buffers import Buffers
from signsvrg.exchange.local.drift import Drift
from signsvrg.exchange.local.means import MEANS
from signsvrg.exchange.local.options import LocalOptions
from signsvrg.exchange.local.vector import Vector, overwrite
from signsvrg.finite import first_non_finite, non_finite_error
from signsvrg.transfer import to_host

FORMAT_VERSION = 1


class Rounds:
    """Every rank makes the same calls in the same order. Around each step: `before_step`, `correct`, `after_step`."""

    def __init__(self, model: nn.Module, link: Link, options: LocalOptions) -> None:
        self._model, self._link, self._options = model, link, options
        self._steps = self._steps_in_round = 0
        self._own: dict[str, Tensor] | None = None  # set aside, while the model holds the agreed values
        self._cover([name for name, parameter in model.named_parameters() if parameter.requires_grad])

    @torch.no_grad()
    def _cover(self, names: Sequence[str]) -> None:
        """Starts afresh from the weights as they are."""
        named: dict[str, Tensor] = dict(self._model.named_parameters())
        self._names, self._trained = list(names), [named[name] for name in names]
        self._covered: set[Tensor] = set(self._trained)
        self._anchor = Vector(self._trained).fill_(self._trained)
        self._momentum = Vector(self._trained) if self._options.outer_momentum else None
        self._mean = MEANS[self._options.exchange](self._trained, self._link)
        self._drift = Drift(self._trained, self._mean, self._link) if self._options.correct_drift else None
        self._tracked_buffers, self._anchored = Buffers(self._model), False

    @torch.no_grad()
    def before_step(self, optimized: Sequence[Tensor]) -> None:
        if self._own is not None:
            raise RuntimeError("A step on the agreed model would be lost. Step outside `with ....agreed():`.")
        late = [parameter for parameter in optimized if parameter.requires_grad and parameter not in self._covered]
        wanted = [parameter for parameter in self._trained if parameter.requires_grad] + late
        if late or 0 < len(wanted) < len(self._trained):  # momentum and residuals would go on moving a frozen one
            self.sync()
            self._link.broadcast_(late)
            names: dict[Tensor, str] = {parameter: name for name, parameter in self._model.named_parameters()}
            if any(parameter not in names for parameter in wanted):
                raise ValueError("The optimizer trains parameters that are not the model's. Make them part of it.")
            self._cover([names[parameter] for parameter in dict.fromkeys(wanted)])
        if not self._anchored:  # weights that were loaded since the start are no move
            if self._link.uncounted().sum_numbers([bool(self._moves().whole.any())])[0]:
                self._link.uncounted().broadcast_(self._trained)
                self._anchor.fill_(self._trained)
            self._anchored = True

    def correct(self, count: bool) -> None:
        if self._drift:
            self._drift.correct(count)

    def after_step(self) -> None:
        """Also for a step that was skipped, so that the ranks' rounds end together."""
        self._steps, self._steps_in_round = self._steps + 1, self._steps_in_round + 1
        if self._steps_in_round >= self._options.sync_every:
            self.sync()

    @torch.no_grad()
    def sync(self) -> None:
        """Ends the round, however short it is."""
        self.back_to_own()
        if self._steps_in_round:
            self._agree(commit=True)
            if self._drift:
                self._drift.end_round()
            self._steps_in_round = 0

    def _moves(self) -> Vector:
        moves = Vector(self._trained).fill_(self._trained)
        # Rounded as the weights were when they set out, or in half precision the rounding would count as a move.
        starts = [part.to(p.dtype) for part, p in zip(self._anchor.parts, self._trained, strict=True)]
        torch._foreach_sub_(moves.parts, starts)
        return moves

    def _agree(self, commit: bool) -> None:
        moves = self._moves()
        self._mean.average_(moves.whole, commit)
        if (name := first_non_finite(dict(zip(self._names, moves.parts, strict=True)))) is not None:
            raise non_finite_error(name, self._steps - 1, "move of some rank")
        if self._momentum:
            beta, momentum = self._options.outer_momentum, self._momentum.whole
            moves.whole.add_((momentum if commit else momentum.clone()).mul_(beta).add_(moves.whole), alpha=beta)
        moves.whole.mul_(self._options.outer_lr).add_(self._anchor.whole)
        torch._foreach_copy_(self._trained, moves.parts)
        changing = self._tracked_buffers.find_changes(self._link)
        self._tracked_buffers.align(self._link, changing)
        if commit:
            self._anchor, self._tracked_buffers.changing = moves, changing

    def _tensors(self) -> dict[str, Tensor]:
        return dict(zip(self._names, self._trained, strict=True)) | self._tracked_buffers.now()

    @contextmanager
    def agreed(self, ranks_answer: bool = True) -> Iterator[None]:
        """The model as if the round ended now, or without the others as the last one did. The run is not changed."""
        if not self._steps_in_round or self._own is not None:
            yield
            return
        bits_sent = self._link.bits_sent
        try:
            with torch.no_grad():
                self._own = {name: tensor.clone() for name, tensor in self._tensors().items()}
                if ranks_answer:
                    self._agree(commit=False)
                else:
                    torch._foreach_copy_(self._trained, self._anchor.parts)
            self._link.bits_sent = bits_sent
            yield
        finally:
            self.back_to_own()

    @torch.no_grad()
    def back_to_own(self) -> None:
        own, self._own = self._own, None
        overwrite(self._tensors(), own or {})

    def shared_state(self) -> dict[str, Any]:
        """What is the same on all ranks."""
        return {
            "names": self._names,
            "steps": self._steps,
            "steps_in_round": self._steps_in_round,
            "anchor": to_host(self._anchor.parts, copy=True) if self._anchored else None,
            "momentum": self._momentum and to_host(self._momentum.parts, copy=True),
            "changing_buffers": sorted(self._tracked_buffers.changing),
        }

    def own_state(self, optimizer: Optimizer) -> dict[str, Any]:
        tensors = self._own or self._tensors()
        return {
            "tensors": to_host(tensors, copy=True),
            "optimizer": to_host(optimizer.state_dict(), copy=True),
            "residuals": self._mean.state_dict(),
            "drift": self._drift and self._drift.state_dict(),
        }

    @torch.no_grad()
    def load(self, shared: Mapping[str, Any], own: Mapping[str, Any] | None) -> None:
        """The model is left alone until `back_to_own`. Without a state of its own, a rank starts a round from it."""
        shapes = {name: tensor.shape for name, tensor in self._model.state_dict().items()}
        stored = dict(zip(shared["names"], shared["anchor"] or (), strict=False)) | (own["tensors"] if own else {})
        if any(shapes.get(name) != tensor.shape for name, tensor in stored.items()):
            raise ValueError("The stored local steps do not fit this model. Load them into the one they came from.")
        self._cover(shared["names"])
        self._steps, self._steps_in_round, self._own = shared["steps"], 0, None
        if self._momentum and shared["momentum"]:
            self._momentum.fill_(shared["momentum"])
        if own is None:
            return
        if shared["anchor"]:
            self._anchor.fill_(shared["anchor"])
            self._anchored = True
        self._steps_in_round, self._own = shared["steps_in_round"], dict(own["tensors"])
        self._tracked_buffers.changing = set(shared["changing_buffers"])
        self._mean.load_state_dict(own["residuals"])
        if self._drift and own["drift"]:
            self._drift.load_state_dict(own["drift"])
