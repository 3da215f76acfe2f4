"""Checks a configuration before anything is loaded or written."""

import warnings
from collections.abc import Collection
from importlib.util import find_spec
from typing import Any

from omegaconf import DictConfig, OmegaConf

from signsvrg.bench import UsageError
from signsvrg.bench.feed import PARTITIONS
from signsvrg.bench.images import FILLS, FLIPS
from signsvrg.bench.learner import DECAYS
from signsvrg.bench.runs import CRITERIA
from signsvrg.bench.tracking import MODES
from signsvrg.catalog import checked_settings, exchange_names
from signsvrg.comm.settings import CHOICES, Settings
from signsvrg.validation import require_count, require_number


def check_settings(config: DictConfig) -> None:
    data = config.data
    require_count("seed", config.seed, least=0)
    require_number("seed", config.seed, below=2**32)
    require_count("data.batch_size", data.batch_size)
    require_count("data.workers", data.workers, least=0)
    require_number("data.val_fraction", data.val_fraction, below=1)
    require_number("data.test_fraction", data.test_fraction, strict=True, below=1)
    require_number("data.dirichlet_alpha", data.dirichlet_alpha, strict=True)
    require_number("data.memory_limit_gb", data.memory_limit_gb)
    require_number("timeout_seconds", config.timeout_seconds, strict=True)
    require_count("schedule.warmup_steps", config.schedule.warmup_steps, least=0)
    require_number("schedule.final_factor", config.schedule.final_factor, below=1)
    require_number("schedule.step_factor", config.schedule.step_factor, strict=True, below=1)
    for milestone in config.schedule.milestones:
        require_number("schedule.milestones (shares of the run)", milestone, strict=True, below=1)
    require_count("measure_every_n_epochs", config.measure_every_n_epochs, least=0)
    if config.measure_samples is not None:
        require_count("measure_samples", config.measure_samples)
    if config.checkpoint_every_n_steps is not None:
        require_count("checkpoint_every_n_steps", config.checkpoint_every_n_steps)
    if config.trainer.max_epochs not in (None, -1):
        require_count("trainer.max_epochs", config.trainer.max_epochs)
    _check_recipe(config)
    _check_tuning(config)
    _require_choice("exchange", config.exchange, exchange_names())
    _require_choice("data.partition", data.partition, PARTITIONS)
    _require_choice("schedule.decay", config.schedule.decay, DECAYS)
    if config.logger.wandb:
        _require_choice("logger.wandb.mode", config.logger.wandb.mode, MODES)
    if str(config.optimizer.get("_target_")).startswith("pytorch_optimizer.") and not find_spec("pytorch_optimizer"):
        raise UsageError(
            f"optimizer={config.optimizer_name} comes from the package pytorch-optimizer, which is not installed. "
            "Run: pip install pytorch-optimizer"
        )

    local = exchange_settings(config).local
    if config.shard and config.variance_reduction.enabled:
        raise UsageError(
            f"optimizer={config.optimizer_name} takes snapshots, which a sharded model cannot. Use another, such as "
            "optimizer=adamw, or shard=false."
        )
    if local and config.variance_reduction.enabled:
        raise UsageError(
            f"optimizer={config.optimizer_name} takes snapshots, which ranks cannot share under sync_every="
            f"{config.sync_every}. Use another, such as optimizer=adamw correct_drift=true."
        )

    trainer = config.trainer
    if config.full_batch and (config.variance_reduction.enabled or trainer.accumulate_grad_batches):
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


def _check_recipe(config: DictConfig) -> None:
    data = config.data
    require_number("data.label_smoothing", data.label_smoothing or 0, below=1)
    require_count("data.shift", data.shift or 0, least=0)
    for key, choices in ("shift_fill", FILLS), ("flip", FLIPS):
        if data.get(key) is not None:
            _require_choice(f"data.{key}", data[key], choices)
    if OmegaConf.select(config, "recipe.shrinkage") and "weight_decay" not in config.optimizer:
        raise UsageError(
            f"This recipe has weight decay, and optimizer={config.optimizer_name} would get none. To take the "
            "recipe's, write `weight_decay: ${recipe_decay:LR}` in its config, with its default learning rate for "
            "LR. To do without, pass recipe.shrinkage=0."
        )
    if config.compile and config.shard:
        raise UsageError("compile=true is not supported with shard=true. Set one of them to false.")
    if config.vector_lr_scale is not None:
        require_number("vector_lr_scale", config.vector_lr_scale, strict=True)
        require_number("optimizer.lr, which vector_lr_scale multiplies,", config.optimizer.get("lr"))


def _check_tuning(config: DictConfig) -> None:
    if config.objective is not None:
        _require_choice("objective", config.objective, CRITERIA)
    if config.max_gradient_evaluations is not None:
        require_count("max_gradient_evaluations", config.max_gradient_evaluations)
        lengths = ("max_steps", "min_steps", "min_epochs")
        if key := next((key for key in lengths if config.trainer[key] not in (None, -1)), None):
            raise UsageError(f"max_gradient_evaluations sets the run's length. Set trainer.{key}=null.")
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
