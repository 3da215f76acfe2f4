"""Refuses settings that do not go together, before anything is loaded or written. `schema.py` checks each alone."""

import warnings
from collections.abc import Collection
from importlib.util import find_spec
from typing import Any

from omegaconf import DictConfig, OmegaConf

from signsvrg.bench import UsageError
from signsvrg.bench.schema import has_own_module
from signsvrg.catalog import checked_settings, exchange_names
from signsvrg.comm.settings import CHOICES, Settings
from signsvrg.validation import require_count, require_number


def check_settings(config: DictConfig) -> None:
    trainer, takes_snapshots = config.trainer, config.variance_reduction.enabled
    _check_length(config)
    _check_optimizer(config)
    _require_choice("exchange", config.exchange, exchange_names())
    if exchange_settings(config).local and takes_snapshots:
        raise UsageError(
            f"optimizer={config.optimizer_name} takes snapshots, which ranks cannot share under sync_every="
            f"{config.sync_every}. Use another, such as optimizer=adamw correct_drift=true."
        )
    if config.shard and takes_snapshots:
        raise UsageError(
            f"optimizer={config.optimizer_name} takes snapshots, which a sharded model cannot. Use another, such as "
            "optimizer=adamw, or shard=false."
        )
    if config.shard and (key := _first_set(config, "compile", "l2")):
        raise UsageError(f"{key} is not supported with shard=true. Turn one of them off.")
    if has_own_module(config) and (key := _first_set(config, "loss", "l2", "compile", "shard", "measure_samples")):
        raise UsageError(f"{key} is for our own tasks, and your LightningModule has no use for it. Leave it unset.")
    if config.full_batch and (takes_snapshots or trainer.accumulate_grad_batches):
        raise UsageError(
            "full_batch takes one exact step an epoch. Leave variance_reduction and accumulate_grad_batches off."
        )
    if trainer.use_distributed_sampler or trainer.overfit_batches:
        raise UsageError(
            "The benchmarks shard and order their data themselves, so trainer.use_distributed_sampler and "
            "trainer.overfit_batches have no place. Use data.partition and trainer.limit_train_batches."
        )
    if trainer.strategy not in (None, "auto", "svrg_ddp"):
        _require_choice("trainer.strategy", trainer.strategy, ("svrg_ddp", "ddp"))
        if config.trainer.strategy == "ddp" and (setting := needs_our_strategy(config)):
            raise UsageError(f"{setting} needs its own strategy. Leave trainer.strategy unset.")


def _first_set(config: DictConfig, *keys: str) -> str | None:
    return next((key for key in keys if config[key]), None)


def _check_length(config: DictConfig) -> None:
    if config.trainer.max_epochs not in (None, -1):
        require_count("trainer.max_epochs", config.trainer.max_epochs)
    if budget := _first_set(config, "max_gradient_evaluations", "max_passes"):
        lengths = ("max_passes", "trainer.max_steps", "trainer.min_steps", "trainer.min_epochs")
        if others := [key for key in lengths if key != budget and OmegaConf.select(config, key) not in (None, -1)]:
            raise UsageError(f"{budget} sets the run's length. Set {others[0]}=null.")


def _check_optimizer(config: DictConfig) -> None:
    if str(config.optimizer.get("_target_")).startswith("pytorch_optimizer.") and not find_spec("pytorch_optimizer"):
        raise UsageError(
            f"optimizer={config.optimizer_name} comes from the package pytorch-optimizer, which is not installed. "
            "Run: pip install pytorch-optimizer"
        )
    if OmegaConf.select(config, "recipe.shrinkage") and "weight_decay" not in config.optimizer:
        raise UsageError(
            f"This recipe has weight decay, and optimizer={config.optimizer_name} would get none. To take the "
            "recipe's, write `weight_decay: ${recipe_decay:LR}` in its config, with its default learning rate for "
            "LR. To do without, pass recipe.shrinkage=0."
        )
    if config.vector_lr_scale is not None:
        require_number("optimizer.lr, which vector_lr_scale multiplies,", config.optimizer.get("lr"))
    if config.variance_reduction.diagnose_every and not config.variance_reduction.enabled:
        warnings.warn(
            f"optimizer={config.optimizer_name} has no variance reduction to diagnose. For the true gradient and the "
            "sign's agreement, add variance_reduction.enabled=true, .estimator=recursive and .coefficient=0. That "
            "takes the same steps at twice the cost.",
            stacklevel=1,
        )


def strategy_arguments(config: DictConfig) -> dict[str, Any]:
    """Those that both strategies take."""
    return {key: config[key] for key in CHOICES}


def exchange_settings(config: DictConfig) -> Settings:
    return checked_settings(strategy_arguments(config), sharded=config.shard)


def needs_our_strategy(config: DictConfig) -> str | None:
    """The first setting that does."""
    plain = {"sync_every": 1, "exchange": "allreduce", "island_size": None, "shard": False, "local_checkpoints": False}
    return next((f"{key}={config[key]}" for key, value in plain.items() if config[key] != value), None)


def _require_choice(key: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise UsageError(f"Unknown {key}={value}. Choose one of: {', '.join(choices)}.")
