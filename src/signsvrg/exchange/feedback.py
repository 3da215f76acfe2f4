"""How an exchange that keeps a residual on each rank saves and loads it."""

from collections.abc import Mapping, Sequence
from typing import Any

from signsvrg.exchange.base import Exchange
from signsvrg.exchange.state import FEEDBACK_KEY, Entry, layout, own_entry, warn_of_lost_entries


class WithFeedback(Exchange):
    name: str

    def _load_own(self, entry: Mapping[str, Any]) -> None:
        raise NotImplementedError

    def _load_all(self, entries: Sequence[Mapping[str, Any]]) -> None:
        """Takes over the residuals of other ranks, which may have been more or fewer."""
        raise NotImplementedError

    def stored(self, optimizer_state: dict[str, Any], entries: list[Entry | None]) -> dict[str, Any]:
        return {**optimizer_state, FEEDBACK_KEY: {"name": self.name, **layout(self.topology), "ranks": entries}}

    def load_from(self, optimizer_state: dict[str, Any]) -> None:
        super().load_from(optimizer_state)
        if not (stored := optimizer_state.get(FEEDBACK_KEY)) or stored["name"] != self.name:
            return
        if (entry := own_entry(stored, self.topology)) is not None:
            self._load_own(entry)
        elif None not in stored["ranks"] and stored.get("shards", 1) == layout(self.topology)["shards"] == 1:
            self._load_all(stored["ranks"])
        else:
            warn_of_lost_entries("the residuals start at zero, which loses about one step's gradient", self.topology)
