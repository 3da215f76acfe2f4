"""What a rank saves, and how it is found again. Nothing here starts a collective.

State is of three kinds. What all ranks have alike is stored once. What an island has alike is stored by one of its
ranks, the keeper. The rest is each rank's own. The last two make up a rank's entry in a list under the key "ranks".
"""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from signsvrg.comm.topology import Topology
from signsvrg.migrate import upgrade

FEEDBACK_KEY, LOCAL_STEPS_KEY, SIGNS_KEY = "signsvrg_exchange", "signsvrg_local_steps", "signsvrg"
Entry = dict[Any, Any]
_BY_RANK = "signsvrg_rank_"


class RankState(NamedTuple):
    island: Entry
    own: Entry

    def entry(self, topology: Topology) -> Entry:
        return self.island | self.own if topology.keeper == topology.world.rank else self.own


def layout(topology: Topology) -> dict[str, int]:
    """The sizes of islands and shards. They are stored beside the entries, which fit only the same."""
    return {"island_size": topology.inner.size, "shards": topology.shards.size if topology.shards else 1}


def same_layout(stored: Mapping[str, Any], topology: Topology) -> bool:
    return all(stored[name] == value for name, value in layout(topology).items())


def holder_of_entries(optimizer_state: Mapping[str, Any]) -> dict[str, Any] | None:
    """The dict in a checkpoint's first optimizer state that has the list of entries."""
    stored = (optimizer_state.get(key) or {} for key in (FEEDBACK_KEY, LOCAL_STEPS_KEY, SIGNS_KEY))
    return next((each for each in stored if "ranks" in each), None)


def own_entry(stored: Mapping[str, Any], topology: Topology) -> Entry | None:
    """None unless the same ranks have stored it. An entry is None where it was not saved, or is on another disk."""
    entries, rank = stored["ranks"], topology.world.rank
    if len(entries) != topology.world.size or not same_layout(stored, topology) or entries[rank] is None:
        return None
    return (entries[topology.keeper] or {}) | entries[rank]


def warn_of_lost_entries(what: str, topology: Topology, which: str = "of just these ranks") -> None:
    if topology.world.rank == 0:
        warnings.warn(
            f"The checkpoint does not have the state {which}, so {what}. The weights and the step count "
            "carry over, and the run is no longer bit for bit the unbroken one.",
            stacklevel=2,
        )


def place(topology: Topology) -> dict[str, int]:
    """Whose state it is, for one that a user saves on each rank."""
    shard = topology.shards.rank if topology.shards else 0
    return {"rank": topology.world.rank, "ranks": topology.world.size, "shard": shard, **layout(topology)}


def is_own(state: Mapping[str, Any], topology: Topology) -> bool:
    own = place(topology)
    places = (state["rank"], state["ranks"], state["shard"]), (own["rank"], own["ranks"], own["shard"])
    return places[0] == places[1] and same_layout(state, topology)


def keyed_by_rank(state: dict[str, Any]) -> dict[str, Any]:
    """torch.distributed.checkpoint keeps one copy of each key, and loads only into the shapes of a fresh state.

    So a plain loop's state is one opaque value under a key of this rank's.
    """
    return {f"{_BY_RANK}{state['rank']}_{state['shard']}": (state,)}


def given_states(given: Mapping[str, Any] | Sequence[Mapping[str, Any]], kind: str) -> list[dict[str, Any]]:
    """Unpacks and upgrades what `load_state_dict` may be given: one rank's state, or a list of them."""
    states = [given] if isinstance(given, Mapping) else list(given)
    states = [next((v[0] for key, v in state.items() if str(key).startswith(_BY_RANK)), state) for state in states]
    return [upgrade(kind, state) for state in states]
