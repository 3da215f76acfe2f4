"""Everything that the plugin needs from Lightning and that no public hook gives.

The core, which cannot import this, also knows one private name: the `_sampler` inside a DistributedSamplerWrapper.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities import CombinedLoader
from torch.utils._pytree import tree_unflatten

from signsvrg.shadowing import shadow


def train_loaders(trainer: Trainer) -> CombinedLoader:
    """The loaders as training reads them: with distributed samplers and `limits`."""
    loaders = trainer.fit_loop._combined_loader
    assert loaders is not None
    return loaders


def combination_mode(loaders: CombinedLoader) -> str:
    return loaders._mode


def nested_like(loaders: CombinedLoader, batches: list[Any]) -> Any:
    """One batch of each loader, in the dict or list that `training_step` expects."""
    return tree_unflatten(batches, loaders._spec)


def shards_data(trainer: Trainer) -> bool:
    return trainer.world_size > 1 and trainer._accelerator_connector.use_distributed_sampler


def transfer_batch(trainer: Trainer, batch: Any) -> Any:
    """Takes a batch through the precision plugin and the three transfer hooks, as the training loop does."""
    batch = trainer.precision_plugin.convert_input(batch)
    batch = trainer.lightning_module._on_before_batch_transfer(batch, dataloader_idx=0)
    return trainer.strategy.batch_to_device(batch, dataloader_idx=0)


def register_comm_hook(strategy: DDPStrategy, state: object, hook: Callable, wrapper: Callable | None) -> None:
    """Lightning registers a DDP communication hook on CUDA only, and drops it silently elsewhere."""
    if strategy.root_device.type != "cuda":
        assert strategy.model is not None
        strategy.model.register_comm_hook(state, wrapper(hook) if wrapper else hook)  # type: ignore[operator]


def around_validation(trainer: Trainer, context: Callable[[], AbstractContextManager[Any]]) -> Callable[[], None]:
    """A strategy's own hooks come after those of the callbacks and the module. Returns the function that undoes it."""
    loop = trainer.fit_loop.epoch_loop.val_loop
    run = loop.run

    def run_inside() -> Any:
        with context():
            return run()

    return shadow(loop, "run", run_inside)


def before_train_end(trainer: Trainer, action: Callable[[], None]) -> Callable[[], None]:
    """Likewise, ahead of every `on_train_end`."""
    end = trainer.fit_loop.on_run_end

    def act_and_end() -> None:
        action()
        end()

    return shadow(trainer.fit_loop, "on_run_end", act_and_end)
