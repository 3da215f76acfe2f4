"""Builds the Trainer, the data and the task that a configuration describes."""

import logging
import warnings
from datetime import timedelta
from pathlib import Path
from typing import Any

from hydra.utils import instantiate
from lightning.pytorch import Callback, Trainer, seed_everything
from lightning.pytorch.callbacks import TQDMProgressBar
from omegaconf import DictConfig

from signsvrg.bench.data.module import ImageData
from signsvrg.bench.schedule import Schedule
from signsvrg.bench.task import Classifier
from signsvrg.lightning import SVRGStrategy
from signsvrg.lightning.checkpoint_io import write_checkpoints_atomically
from signsvrg.lightning.strategy import require_exchange_fits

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


def build_trainer(config: DictConfig, folder: Path) -> Trainer:
    """The run's own callbacks come later, with `add_callbacks`: they need data that is sharded for this rank."""
    given = instantiate(config.trainer, _convert_="all")
    arguments: dict[str, Any] = {"logger": False, "default_root_dir": folder}
    arguments |= {name: value for name, value in given.items() if value is not None}
    arguments |= {"use_distributed_sampler": False, "enable_checkpointing": False}
    if arguments.get("enable_progress_bar", not arguments.get("barebones")):
        arguments["callbacks"] = [*arguments.get("callbacks", ()), TQDMProgressBar(refresh_rate=20)]
    alone = arguments["devices"] == 1 and arguments["num_nodes"] == 1 and config.exchange == "allreduce"
    strategy = arguments.get("strategy", "auto")
    if strategy == "svrg_ddp" or (strategy == "auto" and not alone):
        arguments["strategy"] = SVRGStrategy(config.exchange, timeout=timedelta(seconds=config.timeout_seconds))
    trainer = Trainer(**arguments)
    write_checkpoints_atomically(trainer.strategy)
    return trainer


def add_callbacks(trainer: Trainer, *callbacks: Callback | None) -> None:
    trainer.callbacks.extend(callback for callback in callbacks if callback)  # type: ignore[attr-defined]


def build_task(config: DictConfig, data: ImageData) -> Classifier:
    seed_everything(config.seed, verbose=False)
    network = instantiate(config.model.network, _convert_="all")(data.corpus.shape, data.corpus.classes)
    make_optimizer = instantiate(config.optimizer, _convert_="all")
    return Classifier(network, make_optimizer, data, Schedule(**config.schedule), config.full_batch)


def try_optimizer(config: DictConfig, task: Classifier, trainer: Trainer) -> None:
    """Builds it once and drops it, so that a bad setting fails before any rank or file exists."""
    trainer.precision_plugin.convert_module(task).to(trainer.strategy.root_device)
    require_exchange_fits(config.exchange, instantiate(config.optimizer, _convert_="all")(task.parameters()))
