"""Collects the state that each rank of an exchange of signs has of its own."""

from typing import Any

import torch

from signsvrg.exchange.link import Link
from signsvrg.exchange.scaled_signs import RESIDUAL


def with_all_ranks(state_dict: dict[str, Any], link: Link) -> dict[str, Any]:
    """On the first rank, adds every rank's state, and puts their mean where any other run looks for state."""
    if not any(state_dict["state"].values()) or link.size == 1:
        return state_dict
    own = {index: {name: value.cpu() for name, value in state.items()} for index, state in state_dict["state"].items()}
    if not (ranks := link.gather(own)):
        return state_dict
    mean = {
        index: {
            name: torch.stack([rank[index][name] for rank in ranks]).mean(dim=0) for name in state.keys() - {RESIDUAL}
        }
        for index, state in own.items()
    }
    return {**state_dict, "state": mean, "signsvrg": {**state_dict["signsvrg"], "ranks": ranks}}
