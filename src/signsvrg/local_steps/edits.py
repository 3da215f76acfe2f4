"""Notices weights that something changes between two steps, such as a reset, a clamp or a pruning.

An edit is no training, so it must be neither compressed nor scaled by the outer step. Each rank compares its tensors'
norms on the device, and the findings travel beside the round's message. So nobody waits for the device or the link.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from signsvrg.comm.fsdp import local
from signsvrg.comm.link import Arrival
from signsvrg.comm.topology import Topology
from signsvrg.devices import to_host
from signsvrg.norms import summing_dtype


class Edits:
    def __init__(self, parameters: Sequence[Tensor], topology: Topology) -> None:
        self._parameters, self._topology = parameters, topology.uncounted()
        self._dtype = reduce(torch.promote_types, map(summing_dtype, parameters), torch.float32)
        self._norms: Tensor | None = None  # as training left them
        # For each parameter, whether it was edited since the last message left, and in the round before that.
        self._since, self._sent = torch.zeros(2, len(parameters), device=topology.device)
        self._arrival: Arrival | None = None

    def _now(self, weights: Sequence[Tensor] | None = None) -> Tensor:
        tensors = [local(each).detach().to(self._topology.device) for each in weights or self._parameters]
        return torch.stack(torch._foreach_norm(tensors, 2, self._dtype))

    def mark(self) -> None:
        """The weights are as training has left them."""
        self._norms = self._now() if self._parameters else None

    def _with_latest(self, weights: Sequence[Tensor] | None = None) -> Tensor:
        return self._since if self._norms is None else self._since + ((self._now(weights) - self._norms).abs() > 0)

    def look(self) -> None:
        self._since, self._norms = self._with_latest(), None

    def send(self) -> None:
        self._sent, self._since = self._since, torch.zeros_like(self._since)
        self._arrival = self._topology.world.start_sum(self._sent.clone())

    def arrive(self) -> list[Tensor]:
        """The parameters that any rank had edited when the message left."""
        arrival, self._arrival = self._arrival or self._topology.world.start_sum(self._sent), None
        self._sent = torch.zeros_like(self._sent)
        return self._flagged(arrival())

    def so_far(self) -> list[Tensor]:
        """The same up to this moment. It waits for the link, and changes nothing."""
        return self._flagged(self._topology.world.start_sum(self._with_latest() + self._sent)())

    def here(self) -> list[Tensor]:
        """Those that this rank has edited since the last message left."""
        return list(compress(self._parameters, self._since.tolist()))

    def forget(self) -> None:
        self._since = torch.zeros_like(self._since)
        self.mark()

    def _flagged(self, flags: Tensor) -> list[Tensor]:
        shards = self._topology.shards
        return list(compress(self._parameters, (shards.sum_vector_(flags.clone()) if shards else flags).tolist()))

    def state_dict(self, own_weights: Sequence[Tensor]) -> dict[str, Any]:
        """The model may be showing others at the moment."""
        return to_host({"since": self._with_latest(own_weights), "sent": self._sent}, copy=True)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._since, self._sent = (state[name].to(self._topology.device, copy=True) for name in ("since", "sent"))
