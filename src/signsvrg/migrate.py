"""Brings whatever a release has stored into today's form, so that the code that trains knows no other.

Each kind of state has a list of steps. The first takes version 1 to version 2, and so on. To change a format, append a
step here: `stamped` then writes the new version, and `upgrade` reads all. A step must not change its argument.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

State = dict[str, Any]

# What was pickled whole names the module that each of its classes was in then. A package comes before its modules.
MOVED_MODULES = {
    "signsvrg.exchange.drivers": "signsvrg.exchange",
    "signsvrg.exchange.drivers.buckets": "signsvrg.exchange.buckets",
    "signsvrg.exchange.drivers.shards": "signsvrg.exchange.shards",
    "signsvrg.exchange.onebit": "signsvrg.exchange.buckets",
    "signsvrg.exchange.onebit.hook": "signsvrg.exchange.buckets",
    "signsvrg.exchange.sharded": "signsvrg.exchange.shards",
    "signsvrg.finite": "signsvrg.norms",
    "signsvrg.hidden": "signsvrg.optim.hidden",
    "signsvrg.optim.adaptive": "signsvrg.optim.sign_svrg",
    "signsvrg.optim.error_feedback": "signsvrg.optim.sign_sgd",
}
_MOVED_TARGETS = {
    "signsvrg.bench.training.mars.MARS": "signsvrg.bench.baselines.MARS",
    "signsvrg.bench.training.muon.muon": "signsvrg.bench.baselines.muon",
}
_NO_ISLANDS = {"island_size": 1, "shards": 1}


def _optimizer_2(state: State) -> State:
    """`eps` is the one that EigenSign had before it took any. The other optimizers pass over it."""
    return {"eps": 1e-8} | (_NO_ISLANDS if "ranks" in state else {}) | state


def _reducer_2(state: State) -> State:
    return state | {"snapshot": state["snapshot"] and {"seeds": [0]} | state["snapshot"]}


def _reducer_3(state: State) -> State:
    """Such a run has no "meter", and so goes on with the fixed α that was its default."""
    counters = dict.fromkeys(("batches", "repeated_samples", "spared_samples", "diagnosis_evaluations"), 0)
    return counters | {"meter": None} | state


def _strategy_2(state: State) -> State:
    """The state of a fit without our strategy counts as version 1 too."""
    bits = state.get("signsvrg_bits_sent", 0)
    holder = {"signsvrg_exchange": _NO_ISLANDS | state["signsvrg_exchange"]} if "signsvrg_exchange" in state else {}
    return {"signsvrg_bits_sent": bits, "signsvrg_link_bits_sent": bits} | state | holder


def _as_own_island(state: State) -> State:
    """Before there were islands, each rank was one, and all its bits crossed the link."""
    return _NO_ISLANDS | {"shard": 0, "link_bits_sent": state.get("bits_sent", 0)} | state


def _residuals_2(state: State) -> State:
    import torch  # reading a run folder does not need it

    return _as_own_island(state) | {"cohorts": [], "peaks": torch.zeros(len(state["residuals"])), "watched": []}


def _in_tiles(state: State) -> State:
    """The residuals of a rank that was alone in its island were whole tensors. Each becomes a tile of one row."""
    if "share" not in state or "own" in state:
        return state
    import torch

    tensors, tiles, at = state["residuals"], [], 0
    for index, tensor in enumerate(tensors):
        tiles.append([index, 0, tensor.numel(), 1, tensor.numel(), at])
        at += tensor.numel()
    return {key: value for key, value in state.items() if key != "residuals"} | {
        "own": torch.cat([tensor.as_strided((tensor.numel(),), (1,)) for tensor in tensors]),
        "own_tiles": tiles,
        "layouts": [[list(tensor.shape), list(tensor.stride())] for tensor in tensors],
    }


def _in_each_part(state: State, of_shared: Callable[[State], State], of_entry: Callable[[State], State]) -> State:
    """A checkpoint has a list of the ranks' entries. `LocalSteps` had its one entry under the key "own"."""

    def upgraded(entry: State) -> State:
        return of_entry(entry) | ({"shared": of_shared(entry["shared"])} if "shared" in entry else {})

    if isinstance(state["ranks"], int):
        return upgraded({key: value for key, value in state.items() if key != "own"} | state.get("own", {}))
    entries = [entry and upgraded(entry) for entry in state["ranks"]]
    return _NO_ISLANDS | state | {"shared": of_shared(state["shared"]), "ranks": entries}


def _local_steps_2(state: State) -> State:
    def of_entry(entry: State) -> State:
        drift = entry["drift"] and entry["drift"] | {"steps": [entry["drift"]["steps"]] * len(entry["drift"]["used"])}
        return _as_own_island(entry) | {"drift": drift, "message": None, "other_optimizers": []}

    return _in_each_part(state, lambda shared: shared | {"followers": [], "have_stepped": []}, of_entry)


def _local_steps_3(state: State) -> State:
    def plain(name: str) -> str:
        return re.sub(r"(?<![^.])(_orig_mod|_checkpoint_wrapped_module)\.", "", name)

    def of_shared(shared: State) -> State:
        names = {key: list(map(plain, shared[key])) for key in ("names", "followers", "changing_buffers")}
        # A run whose preset now chooses the outer step began with AdamW's, whatever its optimizer.
        outer_step = {"orthogonalize": True, "outer_lr": 1.5, "outer_momentum": 0.5}
        later = {"largest_pseudo_gradient": 0.0, "chosen": {}, "chosen_outer_step": outer_step, "in_lockstep": False}
        return later | {"keeps_rounds": True} | shared | names

    def of_entry(entry: State) -> State:
        entry = (
            {"buffers": {}, "scaler": None, "edits": None, "gradients": None}
            | entry
            | {"residuals": _in_tiles(entry["residuals"])}
        )
        named = (key for key in ("tensors", "buffers") if key in entry)  # only an island's keeper has the first
        return entry | {key: {plain(name): tensor for name, tensor in entry[key].items()} for key in named}

    return _in_each_part(state, of_shared, of_entry)


def _run_checkpoint_2(state: State) -> State:
    totals = state["callbacks"]["Recorder"]
    later = {"repeated": 0, "spared": 0, "waited": 0.0, "diagnosis_seconds": 0.0, "ranks": None}
    later |= {"run_seconds": totals["seconds"]}
    return state | {"position": state["ImageData"], "callbacks": state["callbacks"] | {"Recorder": later | totals}}


def _run_2(state: State) -> State:
    """Each key that a configuration may lack gets the value that applied without it. A null one needs no entry."""
    config = {
        **{"sync_every": 1, "correct_drift": False, "outer_lr": 1.0, "outer_momentum": 0.0, "orthogonalize": False},
        **{"overlap_steps": 0, "powersgd_rank": 4, "topk_density": 1 / 32, "shard": False, "local_checkpoints": False},
        **{"decay_norms_and_biases": True, "compile": False, "keep_rounds": False},
        **state["config"],
    }
    config["variance_reduction"] = {"estimator": "snapshot"} | config["variance_reduction"]
    if config.get("optimizer_name") == "svrg" and config["variance_reduction"].get("coefficient") is None:
        config["variance_reduction"]["coefficient"] = 1
    # The coefficient that an unset one stood for, where it is now measured.
    reduction, target = config["variance_reduction"], config["optimizer"].get("_target_", "")
    is_unset = (
        reduction.get("enabled") and reduction.get("coefficient") is None and reduction["estimator"] == "snapshot"
    )
    later: State = {"content": None, "former_defaults": {}}
    if is_unset and config["exchange"] not in ("mean", "vote") and target != "signsvrg.SignSVRG":
        half = target in ("signsvrg.AdaptiveSignSVRG", "signsvrg.EigenSign")
        later["former_defaults"] = {"variance_reduction.coefficient": 0.5 if half else 1}
    if target in _MOVED_TARGETS:
        config["optimizer"] = config["optimizer"] | {"_target_": _MOVED_TARGETS[target]}
    return {"data_fingerprint": None, "ranks": None, "code": [], "extended": False} | later | state | {"config": config}


class _Kind(NamedTuple):
    title: str
    steps: Sequence[Callable[[State], State]] = ()
    version_key: str = "format_version"
    unmarked_version: int | None = None  # of a state without that key


_KINDS = {
    "optimizer": _Kind("The optimizer's state", [_optimizer_2]),
    "reducer": _Kind("The variance reducer's state", [_reducer_2, _reducer_3]),
    "strategy": _Kind("The strategy's state", [_strategy_2], "signsvrg_format_version", 1),
    "residuals": _Kind("The state of the compressed exchange", [_residuals_2, _in_tiles]),
    "local_steps": _Kind("The state of local steps", [_local_steps_2, _local_steps_3]),
    "stamp": _Kind("The label of a per-host checkpoint"),
    "run_checkpoint": _Kind("The run's checkpoint", [_run_checkpoint_2]),
    "run": _Kind("run.json", [_run_2]),
    "result": _Kind("result.json"),
    "failure": _Kind("failure.json"),
}


def stamped(kind: str, state: Mapping[str, Any]) -> State:
    """A state in today's form, with today's version in it."""
    version = {_KINDS[kind].version_key: len(_KINDS[kind].steps) + 1}
    return version | dict(state) | version


def upgrade(kind: str, stored: Mapping[str, Any], source: object = None) -> State:
    """A stored state in today's form. `source` is the file that an error should name."""
    title, steps, key, unmarked = _KINDS[kind]
    version, what = stored.get(key, unmarked), source or title
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"{what} has no format_version, so signsvrg did not write it. Check what you are loading.")
    if version > len(steps) + 1:
        raise ValueError(
            f"{what} has format version {version}, and this signsvrg reads up to {len(steps) + 1}. Upgrade signsvrg."
        )
    state = dict(stored)
    for step in steps[version - 1 :]:
        state = step(state)
    return stamped(kind, state)
