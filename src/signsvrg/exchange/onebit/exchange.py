"""The compressed all-reduce as a training loop's exchange."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch.amp import GradScaler

from signsvrg.exchange.comm.topology import Topology
from signsvrg.exchange.ddp.floats import OverAllRanks
from signsvrg.exchange.feedback import WithFeedback
from signsvrg.exchange.gradients import require_dense
from signsvrg.exchange.onebit.compressor import FORMAT_VERSION, Compressor
from signsvrg.exchange.onebit.hook import BucketSender
from signsvrg.exchange.state import RankState, given_states


class Compressed(WithFeedback):
    def __init__(self, topology: Topology, name: str, bits: int) -> None:
        super().__init__(topology)
        self.name, self._bits = name, bits

    def attach(self, model: Any, scaler: GradScaler | None) -> None:
        super().attach(model, scaler)
        require_dense(model, f"exchange={self.name!r}")
        self._compressor = Compressor(model, self.topology, self._bits, scaler)

    def rank_state(self, optimizer_state: dict[str, Any]) -> RankState:
        return RankState({}, self._compressor.state_dict())

    def _load_own(self, entry: Mapping[str, Any]) -> None:
        self._compressor.load_own(*given_states(entry, FORMAT_VERSION, "The one-bit state"))

    def _load_all(self, entries: Sequence[Mapping[str, Any]]) -> None:
        self._compressor.load_all(given_states(entries, FORMAT_VERSION, "The one-bit state"))


class CompressedBuckets(Compressed, OverAllRanks):
    def attach(self, model: Any, scaler: GradScaler | None) -> None:
        super().attach(model, scaler)
        assert self.wrapper is not None
        self.wrapper.hook(BucketSender(self._compressor, model), BucketSender.send)
        self.latecomers.averager = self._compressor.average
