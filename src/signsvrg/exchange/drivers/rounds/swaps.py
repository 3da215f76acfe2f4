"""Follows callbacks that store the weights, put others in their place, and restore them, as an EMA's does.

Validation sees the islands' common model, and the hooks around it an island's own weights. A callback that stores
on one side of that border and restores on the other would put the wrong weights back. Fingerprints tell when it has.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from signsvrg.exchange.comm.replicas import fingerprints
from signsvrg.exchange.drivers.rounds.model_state import average_
from signsvrg.exchange.drivers.rounds.rounds import Rounds
from signsvrg.exchange.vector import overwrite

Prints = dict[str, int]


class WeightSwaps:
    def __init__(self, rounds: Rounds) -> None:
        self._rounds = rounds
        self._trained: Prints = {}  # the parameters as the epoch's last step left them
        self._shown: Prints = {}  # the common model, as it was last shown
        self._own: dict[str, Tensor] = {}  # and the values that it stood in for
        self._at_end: Prints = {}
        self._was_swapped = self._has_warned = False

    def _prints(self) -> Prints:
        tensors = self._rounds.tensors()
        prints = fingerprints(list(tensors.values()), self._rounds.topology.device)
        return dict(zip(tensors, prints.tolist(), strict=True))

    def note_last_step(self) -> None:
        """An epoch's last, after which callbacks do most of their work."""
        stepped = self._rounds.covered.keys() - set(self._rounds.followers)
        self._trained = {name: value for name, value in self._prints().items() if name in stepped}

    def _forget(self) -> None:
        self._trained, self._shown, self._own, self._was_swapped = {}, {}, {}, False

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
            self._shown, self._own, self._was_swapped = shown, own, self._was_swapped or swapped

    def resume_training(self) -> None:
        """Before a forward pass, or the last round."""
        if not (self._trained or self._shown):
            return
        self._undo_late_restore()
        if self._trained and not self._rounds.loads.are_waiting:
            if not self._is_as_trained():
                self._warn(
                    "Something has changed the weights since the last step. Local steps take that for training, and "
                    "will compress it and scale it by the outer step. To reset, clamp or prune weights, let all ranks "
                    "do it inside `with trainer.strategy.editing():`."
                )
            elif self._was_swapped:
                self._warn(
                    "Something had swapped the weights before a validation or a checkpoint, which took them for an "
                    "island's own and so saw another model. Training is unharmed. Swap them in on_validation_start "
                    "or on_validation_epoch_start, and back in on_validation_end."
                )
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

    def _warn(self, message: str) -> None:
        if not self._has_warned:
            warnings.warn(message, stacklevel=2)
        self._has_warned = True
