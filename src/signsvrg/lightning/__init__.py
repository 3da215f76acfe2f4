"""The Lightning plugin: thin adapters over the core."""

from signsvrg.lightning.callback import SVRGCallback
from signsvrg.lightning.strategy import SVRGStrategy

__all__ = ["SVRGCallback", "SVRGStrategy"]
