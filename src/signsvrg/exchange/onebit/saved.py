"""What the user's handles on a compressor have in common."""

from collections.abc import Mapping, Sequence
from typing import Any

from signsvrg.exchange import state as states
from signsvrg.exchange.onebit.compressor import FORMAT_VERSION, Compressor


class CompressedState:
    _compressor: Compressor

    @property
    def bits_sent(self) -> int:
        """What the exchange has sent from this rank, both ways together."""
        return self._compressor.topology.traffic.bits_sent

    @property
    def link_bits_sent(self) -> int:
        """The part of `bits_sent` that left this rank's island."""
        return self._compressor.topology.traffic.link_bits_sent

    def state_dict(self) -> dict[str, Any]:
        """This rank's own, on the CPU. It starts no collective, so save every rank's."""
        return states.for_any_checkpointer(self._compressor.state_dict())

    def load_state_dict(self, state_dict: Mapping[str, Any] | Sequence[Mapping[str, Any]]) -> None:
        """Takes this rank's own state, or a list of every rank's. Those may have been more or fewer ranks."""
        given = states.given_states(state_dict, FORMAT_VERSION, "The one-bit state")
        topology = self._compressor.topology
        places = [(state["rank"], state["ranks"]) for state in given]
        if own := [state for state in given if states.is_own(state, topology)]:
            self._compressor.load_own(own[0])
        elif given and sorted(places) == [(rank, len(given)) for rank in range(len(given))]:
            self._compressor.load_all(given)
        else:
            raise ValueError(
                f"This is rank {topology.world.rank} of {topology.world.size} in islands of {topology.inner.size}, and "
                f"it was given the residuals of (rank, ranks) = {places}. Save state_dict() on every rank, and load "
                "this rank's own, or a list of them all."
            )

    def __getstate__(self) -> dict[str, Any]:
        """A copy of a DDP model has no hook, as with PyTorch's own, and so needs nothing of this."""
        return {}

    def __getattr__(self, name: str) -> Any:
        cure = ". A copy or a pickle of it is empty: save its state_dict()" * (not vars(self))
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}{cure}.")
