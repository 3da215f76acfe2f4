"""Everything that the plugin needs from Lightning and that no public hook gives.

The core, which cannot import this, also knows one private name: the `_sampler` inside a DistributedSamplerWrapper.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any, NoReturn

import torch.distributed as dist
from lightning.pytorch import Trainer
from lightning.pytorch.strategies import DDPStrategy, ModelParallelStrategy
from lightning.pytorch.utilities import CombinedLoader
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch import nn
from torch.distributed.device_mesh import DeviceMesh
from torch.utils._pytree import tree_unflatten

from signsvrg.exchange.comm.internals import default_store, timeout_of
from signsvrg.introspection import argument_of_running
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


def ignored_by_ddp(module: nn.Module) -> set[str]:
    marked = {name for name, parameter in module.named_parameters() if getattr(parameter, "_ddp_ignored", False)}
    return marked | set(getattr(module, "_ddp_params_and_buffers_to_ignore", ()))


@contextmanager
def ddp_arguments(strategy: DDPStrategy, **arguments: Any) -> Iterator[None]:
    undo = shadow(strategy, "_ddp_kwargs", strategy._ddp_kwargs | arguments)
    try:
        yield
    finally:
        undo()


def connect_sharded_ranks(strategy: ModelParallelStrategy) -> None:
    """Its `setup_environment` without the mesh, which has no place for islands."""
    strategy._setup_distributed()


def set_device_mesh(strategy: ModelParallelStrategy, mesh: DeviceMesh) -> None:
    assert strategy.lightning_module is not None
    strategy._device_mesh = strategy.lightning_module._device_mesh = mesh


def path_to_resume(trainer: Trainer) -> Any:
    """Lightning shows it only once the ranks have their data and their model. Until then it is `_run`'s argument."""
    return argument_of_running(Trainer._run, trainer, "ckpt_path")


def resume_from(trainer: Trainer, path: str) -> Callable[[], None]:
    """Also on a rank that has found no checkpoint of its own."""
    connector = trainer._checkpoint_connector
    restore = connector._restore_modules_and_callbacks

    def restore_once(_: Any, *args: Any, **kwargs: Any) -> None:
        undo()
        restore(path, *args, **kwargs)

    undo = shadow(connector, "_restore_modules_and_callbacks", restore_once)
    return undo


def take_rank(trainer: Trainer, rank: int, token: str) -> None:
    """Every rank calls it, each with another rank that has its local rank. The process group is made anew."""
    strategy: Any = trainer.strategy
    device, ranks, node = strategy.root_device, strategy.world_size, rank // strategy.num_processes
    backend, store, timeout = dist.get_backend(), dist.PrefixStore(token, default_store()), timeout_of(device)
    dist.barrier()
    dist.destroy_process_group()
    shadow(strategy.cluster_environment, "global_rank", partial(int, rank))
    shadow(strategy.cluster_environment, "node_rank", partial(int, node))
    names = {"RANK": rank, "SLURM_PROCID": rank, "GROUP_RANK": node, "NODE_RANK": node, "SLURM_NODEID": node}
    os.environ.update({name: str(value) for name, value in names.items() if name in os.environ})
    strategy.set_world_ranks()
    device_id = None if device.type == "cpu" else device
    dist.init_process_group(backend, store=store, rank=rank, world_size=ranks, timeout=timeout, device_id=device_id)


def replace_signal_handling(
    trainer: Trainer, handler: Callable[[int, Any], None], before_batch: Callable[[], None]
) -> tuple[Callable[[int, Any], None], list[Callable[[], None]]]:
    """Returns Lightning's handler that saves and requeues a SLURM job, and the functions that undo this."""
    connector = trainer._signal_connector
    requeue = connector._slurm_sigusr_handler_fn
    undo = [shadow(connector, name, handler) for name in ("_slurm_sigusr_handler_fn", "_sigterm_notifier_fn")]
    return requeue, [*undo, shadow(trainer.fit_loop.epoch_loop, "_broadcast_sigterm_tensor", before_batch)]


def terminate(trainer: Trainer) -> NoReturn:
    trainer._signal_connector.received_sigterm = True
    raise SIGTERMException
