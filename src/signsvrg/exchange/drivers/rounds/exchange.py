"""Local steps as a training loop's exchange."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any

from torch import nn
from torch.amp import GradScaler
from torch.optim import Optimizer

from signsvrg.exchange.drivers.base import Exchange
from signsvrg.exchange.drivers.ddp import require_dense
from signsvrg.exchange.drivers.rounds import saving
from signsvrg.exchange.drivers.rounds.drift import corrected_step
from signsvrg.exchange.drivers.rounds.rounds import Rounds, require_local_optimizer
from signsvrg.exchange.drivers.rounds.swaps import WeightSwaps
from signsvrg.exchange.settings import Settings
from signsvrg.exchange.state import LOCAL_STEPS_KEY, Entry, RankState, layout, own_entry, warn_of_lost_entries
from signsvrg.shadowing import shadow
from signsvrg.validation import require_format


class RoundExchange(Exchange):
    @classmethod
    def check_compatible(cls, optimizer: Optimizer) -> None:
        require_local_optimizer(optimizer)

    def attach(self, model: nn.Module, scaler: GradScaler | None) -> None:
        super().attach(model, scaler)
        require_dense(model, "sync_every")
        self._rounds = Rounds(self._module, self.topology, self.settings, lambda: self.optimizers)
        self._swaps = WeightSwaps(self._rounds)

    @property
    def current_settings(self) -> Settings:
        return self._rounds.settings

    def figures(self) -> dict[str, float]:
        figures = {"agreement": self._rounds.monitor.agreement, "conflict": self._rounds.monitor.conflict}
        return {name: value for name, value in figures.items() if value is not None}

    def begin(self) -> None:
        self._rounds.restore_own_values()  # until now, a resumed model held the global weights

    def before_forward(self) -> None:
        self._swaps.resume_training()
        super().before_forward()

    def after_epochs_last_step(self) -> None:
        self._swaps.note_last_step()

    def step(self, optimizer: Optimizer, take_step: Callable[[], Any]) -> Any:
        self._rounds.before_step(optimizer)
        if self.settings.correct_drift:
            undo = shadow(optimizer, "step", partial(corrected_step, self._rounds.drift, optimizer, optimizer.step))
            try:
                output = take_step()
            finally:
                undo()
        else:
            output = take_step()
        self._rounds.after_step(optimizer)
        return output

    def align_buffers(self) -> None:
        """The end of a round does it."""

    def agreed(self, together: bool = True, current: bool = True) -> AbstractContextManager[None]:
        return self._swaps.agreed() if together and current else self._rounds.agreed(together, current=False)

    @contextmanager
    def editing(self) -> Iterator[None]:
        self._swaps.resume_training()
        with self._rounds.editing():
            yield

    def finish(self) -> None:
        self._swaps.resume_training()
        self._rounds.sync()
        self._rounds.loads.close()
        self._swaps.note_end()

    def leave_one_model(self) -> None:
        self._swaps.leave_one_model()

    def rank_state(self, optimizer_state: dict[str, Any]) -> RankState:
        island, own = saving.rank_state(self._rounds)
        own |= {"scaler": self._scaler and self._scaler.state_dict(), **self.topology.traffic.counts()}
        if self.topology.shards:  # then only the ranks with the same shard have it alike
            own["shared"] = saving.shared_state(self._rounds)
        return RankState(island, own)

    def stored(self, optimizer_state: dict[str, Any], entries: list[Entry | None]) -> dict[str, Any]:
        shared = saving.shared_state(self._rounds)
        if self.topology.shards:
            shared |= {"anchor": None, "momentum": None}
        stored = {"format_version": saving.FORMAT_VERSION, "shared": shared, **layout(self.topology), "ranks": entries}
        return {**optimizer_state, LOCAL_STEPS_KEY: stored}

    def load_from(self, optimizer_state: dict[str, Any]) -> None:
        super().load_from(optimizer_state)
        if (stored := optimizer_state.get(LOCAL_STEPS_KEY)) is None:
            self._rounds.loads.take()
            return
        require_format(stored, saving.FORMAT_VERSION, "The state of local steps")
        entry, shared = own_entry(stored, self.topology), stored["shared"]
        if not saving.fits(self._rounds, shared | {"anchor": None}, None):
            # The model has loaded, so a callback has stored it under other names, as ModelPruning does.
            warn_of_lost_entries("all start a new round from its model", self.topology, "under this model's names")
            self._rounds.loads.take()
            return
        if entry is None:
            warn_of_lost_entries("all start a new round from its model", self.topology)
            shared = shared | {"anchor": None} | ({"momentum": None} if self.topology.shards else {})
        saving.load(self._rounds, (entry or {}).get("shared", shared), entry)
        if entry:
            self.topology.traffic.restore(entry)
            if self._scaler and entry["scaler"]:
                self._scaler.load_state_dict(entry["scaler"])
