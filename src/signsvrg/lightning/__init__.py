"""The Lightning plugin: a callback for variance reduction, and two strategies for slow links.

Start with `callback.py` or with `strategy.py`. `base.py` has what both strategies share, `checkpoints/` saves and
resumes, and `internals.py` holds our uses of Lightning's private attributes.
"""

from signsvrg.lightning.callback import SVRGCallback
from signsvrg.lightning.sharded import SVRGShardedStrategy
from signsvrg.lightning.strategy import SVRGStrategy, register_names

__all__ = ["SVRGCallback", "SVRGShardedStrategy", "SVRGStrategy"]

register_names()
