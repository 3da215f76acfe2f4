"""Builds the Trainer and the model that a configuration describes."""

import logging
import os
import sys
import warnings
from pathlib import Path
from typing import Any

from hydra.utils import instantiate
from lightning.pytorch import Callback, Trainer, seed_everything
from lightning.pytorch.callbacks import Timer, TQDMProgressBar
from omegaconf import DictConfig

from signsvrg.bench import UsageError
from signsvrg.bench.config import exchange_settings, needs_our_strategy, strategy_arguments
from signsvrg.bench.feed import Feed
from signsvrg.bench.learner import Learner, Schedule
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
    arguments |= {"use_distributed_sampler": False, "enable_checkpointing": False}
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
    strategy.resumes_data = False  # the Feed does
    return strategy


def describe_devices(trainer: Trainer) -> str:
    return f"Training on {trainer.world_size} × {describe(trainer.strategy.root_device)}, in {trainer.precision}"


def add_callbacks(trainer: Trainer, *callbacks: Callback | None) -> None:
    trainer.callbacks.extend(callback for callback in callbacks if callback)  # type: ignore[attr-defined]


def build_learner(config: DictConfig, data: Feed) -> Learner:
    seed_everything(config.seed, verbose=False)
    network = data.task.build_network(instantiate(config.model.network, _convert_="all"))
    make_optimizer = instantiate(config.optimizer, _convert_="all")
    vector_settings = {} if config.decay_norms_and_biases else {"weight_decay": 0.0}
    if scale := config.vector_lr_scale:
        vector_settings["lr"] = scale * config.optimizer.lr
    schedule, compiled = Schedule(**config.schedule), config.compile
    return Learner(network, make_optimizer, data, schedule, config.full_batch, vector_settings, compiled)


def try_optimizer(config: DictConfig, learner: Learner, trainer: Trainer) -> None:
    """Builds it once and drops it, so that a bad setting fails before any rank or file exists."""
    trainer.precision_plugin.convert_module(learner).to(trainer.strategy.root_device)
    optimizer = learner.new_optimizer(trainer)
    check_compatible(exchange_settings(config), optimizer)
    if (rotated := getattr(optimizer, "rotated", None)) is not None and trainer.is_global_zero:
        matrices = [name for name, p in learner.named_parameters() if p.dim() > 1 and p.requires_grad]
        others = [name for name in matrices if name not in rotated]
        print(
            f"{len(rotated)} weights are hidden matrices. These take AdamW's step, as do vectors: {', '.join(others)}"
        )
