"""Everything that the plugin needs from Lightning and that no public hook gives.

The core, which cannot import this, also knows one private name: the `_sampler` inside a DistributedSamplerWrapper.
"""

from collections.abc import Callable
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities import CombinedLoader
from torch.utils._pytree import tree_unflatten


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


def shadow(owner: object, name: str, replacement: Callable) -> Callable[[], None]:
    """Puts `replacement` in front of one object's method, and returns the function that undoes it.

    Lightning has no hook directly before `training_step`, and no switch that mutes `self.log`.
    """
    attributes = vars(owner)
    previous = attributes.get(name)
    attributes[name] = replacement

    def undo() -> None:
        attributes.pop(name, None)
        if previous is not None:
            attributes[name] = previous

    return undo
