"""Everything that the plugin needs from Lightning and that no public hook gives.

The core, which cannot import this, also knows one private name: the `_sampler` inside a DistributedSamplerWrapper.
"""

import math
import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any, NoReturn

import torch.distributed as dist
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, Timer
from lightning.pytorch.strategies import DDPStrategy, ModelParallelStrategy
from lightning.pytorch.utilities import CombinedLoader
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch import nn
from torch.distributed.device_mesh import DeviceMesh
from torch.utils._pytree import tree_unflatten

from signsvrg.comm.internals import default_store, timeout_of
from signsvrg.exchange.watching import shadow


def train_loaders(trainer: Trainer) -> CombinedLoader:
    """The loaders as training reads them: with distributed samplers and `limits`."""
    loaders = trainer.fit_loop._combined_loader
    assert loaders is not None
    return loaders


def has_train_loaders(trainer: Trainer) -> bool:
    """The Tuner drops the training loaders, and so does the next call of `validate`, `test` or `predict`."""
    return trainer.fit_loop._combined_loader is not None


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
    frames = (frame for frame, _ in traceback.walk_stack(sys._getframe()) if frame.f_code is Trainer._run.__code__)
    return next((frame.f_locals["ckpt_path"] for frame in frames if frame.f_locals["self"] is trainer), None)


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


def clock_of(callback: Callback) -> Callable[[], bool] | None:
    """For a callback whose batch hook does nothing until some time is up, the function that tells whether it is."""
    hook = type(callback).on_train_batch_end
    if isinstance(callback, Timer) and hook is Timer.on_train_batch_end and callback.time_remaining() is not None:
        return lambda: (callback.time_remaining() or 0) <= 0
    if isinstance(callback, ModelCheckpoint) and hook is ModelCheckpoint.on_train_batch_end:
        interval = callback._train_time_interval
        if interval is not None:
            return lambda: time.monotonic() - (callback._last_time_checked or 0) >= interval.total_seconds()
    return None


def seconds_between_validations(trainer: Trainer) -> float | None:
    """Returns None unless `val_check_interval` was given as a time. The Trainer then lacks that attribute."""
    return getattr(trainer, "_val_check_time_interval", None)


def replace_validation_clock(trainer: Trainer, agree: Callable[[bool], bool]) -> Callable[[], None]:
    """Lightning goes by each rank's own clock. `agree` is told whether that says to validate, and decides in its place.

    Returns the function that undoes it.
    """
    owner: Any = trainer
    loop, interval = trainer.fit_loop.epoch_loop, owner._val_check_time_interval
    is_due = loop._should_check_val_fx

    def is_due_on_all_ranks(*args: Any) -> bool:
        if not loop._should_check_val_epoch():
            return False
        owner._val_check_time_interval = 0 if agree(time.monotonic() - owner._last_val_time >= interval) else math.inf
        try:
            return is_due(*args)
        finally:
            owner._val_check_time_interval = interval

    return shadow(loop, "_should_check_val_fx", is_due_on_all_ranks)


def follow_epochs(
    trainer: Trainer,
    before_first_iterator: Callable[[], None],
    before_restart: Callable[[], None],
    begin_epoch: Callable[[Any, Callable[[], None]], None],
) -> list[Callable[[], None]]:
    """Returns the functions that undo it.

    Args:
        before_first_iterator: called when the loaders are new, just before Lightning takes their iterator.
        before_restart: called when the epoch's length is known, and Lightning has not yet acted on a loaded position.
        begin_epoch: called with the batch fetcher and Lightning's own way to start it, in place of that.
    """
    loop = trainer.fit_loop
    load_states, reset, start = loop._load_combined_loader_states, loop.reset, loop.epoch_loop.on_run_start

    def preceded(method: Callable[[], None], action: Callable[[], None]) -> None:
        action()
        method()

    return [
        shadow(loop, "_load_combined_loader_states", partial(preceded, load_states, before_first_iterator)),
        shadow(loop, "reset", partial(preceded, reset, before_restart)),
        shadow(loop.epoch_loop, "on_run_start", lambda fetcher: begin_epoch(fetcher, partial(start, fetcher))),
    ]


def before_each_fetch(fetcher: Any, action: Callable[[], None]) -> None:
    """Until the epoch ends."""
    profile = fetcher._start_profiler

    def act_and_profile() -> None:
        action()
        profile()

    fetcher._start_profiler = act_and_profile


def _follow_fetches(fetcher: Any, action: Callable[[int, Any], None]) -> None:
    """Until the epoch ends, `action` gets the count of its batches so far and the latest, or None past the last."""
    loaders = fetcher.iterator

    def followed() -> Iterator[Any]:
        while (item := next(loaders, None)) is not None:  # a `for` would start a CombinedLoader anew
            action(fetcher.fetched + 1, item)
            yield item
        action(fetcher.fetched, None)

    fetcher.iterator = followed()


def note_first_batch(fetcher: Any, action: Callable[[Any], None]) -> None:
    """Shows `action` the epoch's first batch as soon as it is loaded, which for data without a length it is already."""
    if fetcher.batches:
        action(fetcher.batches[0][0])
    else:
        _follow_fetches(fetcher, lambda count, item: action(item[0]) if item and count == 1 else None)


def count_fetches(trainer: Trainer, counter: Callable[[], Callable[[int, bool], None] | None]) -> Callable[[], None]:
    """Asks `counter`, as each epoch begins, for a function to tell the batches so far and whether they have run out."""
    loop = trainer.fit_loop.epoch_loop
    start = loop.on_run_start

    def start_and_count(fetcher: Any) -> None:
        start(fetcher)
        if tell := counter():
            tell(fetcher.fetched, fetcher.done and fetcher.length is None)
            _follow_fetches(fetcher, lambda count, item: tell(count, item is None))

    return shadow(loop, "on_run_start", start_and_count)


def users_call_to_save() -> str | None:
    """The user's line that has begun this save. None for Lightning's callbacks and ours, which save on all ranks."""
    frames = (frame for frame, _ in traceback.walk_stack(sys._getframe()))
    next((frame for frame in frames if frame.f_code is Trainer.save_checkpoint.__code__), None)
    if (caller := next(frames, None)) is None or caller.f_globals.get("__name__", "").startswith(
        ("lightning.", "signsvrg.")
    ):
        return None
    return f"{caller.f_code.co_name}:{caller.f_lineno}"


def latest_metrics(trainer: Trainer) -> dict[str, Any]:
    """`trainer.callback_metrics` itself, without the collectives that bringing it up to date may start."""
    return trainer._logger_connector._callback_metrics


def finish_restored_epoch(trainer: Trainer, steps_schedulers: bool) -> None:
    """Does what follows `on_train_epoch_end`, so that the loop starts the next epoch as if it had never stopped."""
    loop: Any = trainer.fit_loop
    if loop.epoch_progress.total.completed < loop.epoch_progress.total.processed:
        if steps_schedulers:
            loop.epoch_loop.update_lr_schedulers("epoch", update_plateau_schedulers=True)
        loop.epoch_progress.increment_completed()
    loop._restarting = loop.epoch_loop.restarting = loop._loaded_from_state_dict = False


def go_on_in_restored_epoch(trainer: Trainer, fetcher: Any, finishes_batch: bool) -> None:
    """Lightning would skip a validation that is due, and not step a ReduceLROnPlateau at this epoch's end."""
    trainer.fit_loop._restarting = trainer.fit_loop.epoch_loop.restarting = False
    if finishes_batch:
        trainer.fit_loop.epoch_loop.on_advance_end(fetcher)
