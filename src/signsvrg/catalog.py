"""Turns a user's settings into the exchange that a training loop drives."""

from collections.abc import Mapping
from typing import Any

from torch.optim import Optimizer

from signsvrg.codecs import AVERAGERS, averager_type
from signsvrg.comm.settings import Settings
from signsvrg.comm.topology import Topology
from signsvrg.exchange.base import Exchange
from signsvrg.exchange.buckets import BucketExchange
from signsvrg.exchange.shards import ShardExchange
from signsvrg.exchange.signs import MajorityVote, MeanOfSigns
from signsvrg.local_steps.driver import RoundExchange

_SIGN_EXCHANGES: dict[str, type[Exchange]] = {"mean": MeanOfSigns, "vote": MajorityVote}


def exchange_names() -> list[str]:
    return [*AVERAGERS, *_SIGN_EXCHANGES]


def checked_settings(arguments: Mapping[str, Any], sharded: bool = False) -> Settings:
    """From a strategy's arguments, or from a run's configuration."""
    if (exchange := arguments["exchange"]) not in (names := exchange_names()):
        raise ValueError(f"Unknown exchange {exchange!r}. Choose one of: {', '.join(names)}.")
    settings = Settings.of(arguments, sharded=sharded)
    if settings.local or settings.sharded:
        averager_type(settings)
    return settings


def _exchange_type(settings: Settings) -> type[Exchange]:
    if settings.local:
        return RoundExchange
    return ShardExchange if settings.sharded else _SIGN_EXCHANGES.get(settings.exchange, BucketExchange)


def check_compatible(settings: Settings, optimizer: Optimizer) -> None:
    """Refuses an optimizer that cannot train under these settings, without needing any rank."""
    if settings.sharded and hasattr(optimizer, "stepper"):
        raise ValueError(
            f"{type(optimizer).__name__} needs whole weights, and cannot train a sharded model. Drop the "
            "sharding, or use an optimizer such as AdamW."
        )
    _exchange_type(settings).check_compatible(optimizer)


def build_exchange(settings: Settings, topology: Topology) -> Exchange:
    if topology.is_one_island:  # there is no slow link to spare
        settings = Settings(sharded=settings.sharded)
    return _exchange_type(settings)(settings, topology)
