"""The names that `Trainer(strategy=...)` takes."""

from lightning.pytorch.strategies import StrategyRegistry

from signsvrg.exchange.presets import PRESETS
from signsvrg.lightning.strategy import SVRGStrategy


def register_names() -> None:
    for name, settings in {SVRGStrategy.strategy_name: {}, **PRESETS}.items():
        description = f"SVRGStrategy({', '.join(f'{key}={value!r}' for key, value in settings.items())})"
        StrategyRegistry.register(name, SVRGStrategy, description=description, override=True, **settings)
