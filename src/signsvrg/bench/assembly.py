"""Builds the Trainer that a configuration describes."""

import logging
import os
import sys
import warnings
from pathlib import Path
from typing import Any

from hydra.utils import instantiate
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Timer, TQDMProgressBar
from omegaconf import DictConfig

from signsvrg.bench import UsageError
from signsvrg.bench.config import exchange_settings, needs_our_strategy, strategy_arguments
from signsvrg.bench.schema import has_own_module
from signsvrg.bench.steering import Steering
from signsvrg.catalog import check_compatible
from signsvrg.devices import describe
from signsvrg.lightning import SVRGShardedStrategy, SVRGStrategy
from signsvrg.lightning.checkpoints.files import write_checkpoints_atomically

_NOTHING_TO_ACT_ON = (
    r".*does not have many workers",  # the data is in memory, or has data.workers
    r".*isinstance\(treespec, LeafSpec\)",  # between Lightning and PyTorch
    r".*It is recommended to use `self.log\(.*sync_dist=True",  # the figures are summed over ranks already
    r".*your dataloader is not resumable",  # the data module resumes it
    r".*The `srun` command is available",
)


def quieten_lightning() -> None:
    for name in ("lightning", "lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)

    for message in _NOTHING_TO_ACT_ON:
        warnings.filterwarnings("ignore", message)


def build_trainer(config: DictConfig, folder: Path, pauses_on_time: bool) -> Trainer:
    """The run's own callbacks come later, with `add_callbacks`: they need data that is sharded for this rank."""
    given = instantiate(config.trainer, _convert_="all")
    arguments: dict[str, Any] = {"logger": False, "default_root_dir": folder}
    arguments |= {name: value for name, value in given.items() if value is not None}
    arguments |= {"use_distributed_sampler": has_own_module(config), "enable_checkpointing": False}
    if pauses_on_time:  # Lightning would end the run as if it were complete
        del arguments["max_time"]
    if arguments.setdefault("enable_progress_bar", sys.stdout.isatty() and not arguments.get("barebones")):
        arguments["callbacks"] = [*arguments.get("callbacks", ()), TQDMProgressBar(refresh_rate=20)]
    arguments |= _from_launcher(arguments["devices"], arguments["num_nodes"])
    alone = arguments["devices"] == 1 and arguments["num_nodes"] == 1 and not needs_our_strategy(config)
    strategy = arguments.get("strategy", "auto")
    if strategy == "svrg_ddp" or (strategy == "auto" and not alone):
        arguments["strategy"] = build_strategy(config)
    trainer = Trainer(**arguments)
    write_checkpoints_atomically(trainer.strategy)
    return trainer


def allowed_seconds(config: DictConfig) -> float:
    """`trainer.max_time`, in any of the forms that Lightning reads."""
    return Timer(instantiate(config.trainer, _convert_="all")["max_time"]).time_remaining() or 0.0


def _from_launcher(devices: Any, hosts: int) -> dict[str, Any]:
    """torchrun knows how many hosts there are today. They stay out of the configuration, which names the run."""
    if "TORCHELASTIC_RUN_ID" not in os.environ or "LOCAL_WORLD_SIZE" not in os.environ:
        return {}
    ranks, here = int(os.environ["WORLD_SIZE"]), int(os.environ["LOCAL_WORLD_SIZE"])
    if isinstance(devices, int) and devices * hosts == ranks:
        return {}
    if ranks % here:
        raise UsageError(
            f"This host has {here} of {ranks} ranks. Give torchrun the same --nproc-per-node on all hosts."
        )
    return {"num_nodes": ranks // here, "devices": here if devices == 1 else devices}


def build_strategy(config: DictConfig) -> SVRGStrategy | SVRGShardedStrategy:
    arguments: dict[str, Any] = strategy_arguments(config) | {"timeout": config.timeout_seconds}
    unsharded = {"local_checkpoints": config.local_checkpoints, "gradient_as_bucket_view": True}
    strategy = SVRGShardedStrategy(**arguments) if config.shard else SVRGStrategy(**arguments | unsharded)
    strategy.resumes_data = False  # the Feed does, and a user's data goes on at an epoch's start
    return strategy


def describe_devices(trainer: Trainer) -> str:
    return f"Training on {trainer.world_size} × {describe(trainer.strategy.root_device)}, in {trainer.precision}"


def add_callbacks(trainer: Trainer, *callbacks: Callback | None) -> None:
    trainer.callbacks.extend(callback for callback in callbacks if callback)  # type: ignore[attr-defined]


def try_optimizer(config: DictConfig, steering: Steering, module: LightningModule, trainer: Trainer) -> None:
    """Builds it once and drops it, so that a bad setting fails before any rank or file exists."""
    if has_own_module(config) and not any(True for _ in module.parameters()):
        return  # it makes its layers later, in `setup` or `configure_model`
    trainer.precision_plugin.convert_module(module).to(trainer.strategy.root_device)
    optimizer = steering.new_optimizer(trainer)
    check_compatible(exchange_settings(config), optimizer)
    if (rotated := getattr(optimizer, "rotated", None)) is not None and trainer.is_global_zero:
        matrices = [name for name, p in module.named_parameters() if p.dim() > 1 and p.requires_grad]
        others = [name for name in matrices if name not in rotated]
        print(
            f"{len(rotated)} weights are hidden matrices. These take AdamW's step, as do vectors: {', '.join(others)}"
        )
