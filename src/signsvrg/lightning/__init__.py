"""The Lightning plugin: thin adapters over the core."""

from signsvrg.lightning.presets import register_names
from signsvrg.lightning.sharded import SVRGShardedStrategy
from signsvrg.lightning.strategy import SVRGStrategy
from signsvrg.lightning.svrg.callback import SVRGCallback

__all__ = ["SVRGCallback", "SVRGShardedStrategy", "SVRGStrategy"]

register_names()
