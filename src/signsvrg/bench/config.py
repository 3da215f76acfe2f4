"""The configuration's keys: their types, and the checks that come before anything is loaded or written."""

import difflib
import inspect
import re
import types
import typing
import warnings
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, fields, make_dataclass
from importlib.util import find_spec
from typing import Any

from hydra.utils import get_object
from omegaconf import MISSING, DictConfig, OmegaConf, ValidationError, open_dict

from signsvrg.bench import UsageError
from signsvrg.bench.feed import PARTITIONS
from signsvrg.bench.images import FILLS, FLIPS
from signsvrg.bench.learner import DECAYS
from signsvrg.bench.runs import CRITERIA
from signsvrg.bench.tracking import MODES
from signsvrg.catalog import checked_settings, exchange_names
from signsvrg.comm.settings import CHOICES, Choices, Settings
from signsvrg.validation import require_count, require_number

# The configuration's keys and their types. Each value is read as it was meant, or refused by its key.


@dataclass
class Data:
    name: str = MISSING
    root: str | int = MISSING
    download: bool = MISSING
    mirror: str | None = None
    epochs: int = MISSING
    batch_size: int = MISSING
    val_fraction: float = MISSING
    test_fraction: float = MISSING
    augment: bool = MISSING
    shift: int | None = None
    shift_fill: str | None = None
    flip: str | None = None
    label_smoothing: float | None = None
    test_time_augmentation: bool = MISSING
    partition: str = MISSING
    dirichlet_alpha: float = MISSING
    image_size: Any = None
    memory_limit_gb: float = MISSING
    workers: int = MISSING
    context: int = MISSING
    train: Any = None
    val: Any = None
    test: Any = None


@dataclass
class Model:
    name: str = MISSING
    network: Any = MISSING


@dataclass
class Schedule:
    decay: str = MISSING
    warmup_steps: int = MISSING
    final_factor: float = MISSING
    milestones: list[float] = MISSING
    step_factor: float = MISSING


@dataclass
class Wandb:
    project: str = MISSING
    entity: str | None = None
    mode: str = MISSING


@dataclass
class Logger:
    wandb: Wandb | None = field(default_factory=Wandb)


# A config file cannot hold a function, and OmegaConf knows no Literal.
_AS_WRITTEN: dict[str, Any] = {"island_size": int | str | None, "sync_every": int | str, "orthogonalize": bool | str}
ExchangeChoices: Any = make_dataclass(
    "ExchangeChoices", [(each.name, _AS_WRITTEN.get(each.name, each.type), each.default) for each in fields(Choices)]
)


@dataclass
class Config(ExchangeChoices):
    seed: int = MISSING
    shard: bool = MISSING
    local_checkpoints: bool = MISSING
    timeout_seconds: float = MISSING
    run_dir: str | None = None
    runs_dir: str = MISSING
    sweep: str = MISSING
    lr_scale: float = MISSING
    default_lr: float = MISSING
    optimizer_name: str = MISSING
    full_batch: bool = MISSING
    decay_norms_and_biases: bool = MISSING
    max_gradient_evaluations: int | None = None
    objective: str | None = None
    vector_lr_scale: float | None = None
    compile: bool = MISSING
    checkpoint_every_n_steps: int | None = None
    measure_every_n_epochs: int = MISSING
    measure_samples: int | None = None
    data: Data = field(default_factory=Data)
    model: Model = field(default_factory=Model)
    schedule: Schedule = field(default_factory=Schedule)
    logger: Logger = field(default_factory=Logger)
    # These are arguments, whose types are in the signature of what takes them.
    optimizer: Any = MISSING
    trainer: Any = MISSING
    variance_reduction: Any = MISSING
    # Tables that other keys look their values up in.
    by_exchange: Any = None
    exchanges: Any = None
    recipe: Any = None


_WORDS = {"true": True, "yes": True, "on": True, "y": True, "false": False, "no": False, "off": False, "n": False}
_TAKERS = {"trainer": "lightning.pytorch.Trainer", "variance_reduction": "signsvrg.SVRGCallback"}
_PLAIN = {bool, int, float, type(None)}


def settle(config: DictConfig) -> None:
    """Converts values in place, and warns of keys that nothing reads."""
    schema, leaves = OmegaConf.structured(Config), dict(_leaves(OmegaConf.to_container(config, resolve=True)))
    known, written = dict(_leaves(OmegaConf.to_container(schema))), OmegaConf.to_yaml(config)
    unread = []
    for key, value in leaves.items():
        if value in ("", MISSING):
            raise UsageError(f"{key} is empty. Give it a value, or null where it may be unset.")
        if key in known or any(other.startswith(f"{key}.") for other in known):
            meant = _as_typed(schema, key, value)
        elif any(key.startswith(f"{other}.") for other in known):
            meant = _as_argument(leaves, key, value)
            unread += [key] if _is_unknown_option(key) else []
        else:
            meant = value
            interpolated = rf"\$\{{[^}}]*\b{re.escape(key.rpartition('.')[2])}\b(?!\.[a-z])"
            unread += [] if re.search(interpolated, written) else [key]
        if meant != value:
            with open_dict(config):
                OmegaConf.update(config, key, meant, merge=False)
    if config.max_gradient_evaluations is not None:  # methods of unlike cost need unlike numbers of epochs
        config.trainer.max_epochs = -1
    for key in unread:
        nearest = _nearest(key, sorted((known.keys() | leaves.keys()) - {*unread}))
        warnings.warn(f"Nothing reads the key {key}. Did you mean {nearest}?", stacklevel=1)


def _leaves(node: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in node.items():
        yield from _leaves(value, f"{prefix}{name}.") if isinstance(value, dict) else [(f"{prefix}{name}", value)]


def _as_typed(schema: DictConfig, key: str, value: Any) -> Any:
    """It writes the value into `schema`, which converts it."""
    try:
        OmegaConf.update(schema, key, int(value) if isinstance(value, float) and value.is_integer() else value)
        meant = OmegaConf.select(schema, key)
        if isinstance(value, bool) and isinstance(meant, int | float) and not isinstance(meant, bool):
            raise ValidationError(f"{value} is not a number")
        if isinstance(meant, bool) and not isinstance(value, str) and value not in (0, 1):
            raise ValidationError(f"{value} is neither true nor false")
    except (ValidationError, ValueError) as error:
        raise UsageError(
            f"Invalid {key}: {value!r} ({str(error).splitlines()[0]}). See docs/configuration.md."
        ) from error
    return meant


def _as_argument(leaves: dict[str, Any], key: str, value: Any) -> Any:
    section, _, name = key.rpartition(".")
    kinds: set[Any] = {bool} if name == "_partial_" or key == "variance_reduction.enabled" else set()
    if not isinstance(value, str | list):
        return value
    takes_numbers = key == "optimizer.lr"
    if not kinds and (taker := leaves.get(f"{section}._target_", _TAKERS.get(section))) and name[0] != "_":
        with suppress(ImportError, ValueError, TypeError, KeyError):  # building it will tell
            parameter = inspect.signature(get_object(taker)).parameters[name]
            kinds, takes_numbers = _kinds(parameter), takes_numbers or _takes_numbers(parameter)
    if isinstance(value, list):
        return [_as_number(item) for item in value] if takes_numbers else value
    if takes_numbers and not (kinds and kinds <= _PLAIN) and (number := _as_number(value)) != value:
        return number
    if key == "optimizer.lr" and not kinds & {str, Any}:
        kinds = {float}
    if bool in kinds and value.lower() in _WORDS:
        return _WORDS[value.lower()]
    if not (kinds and kinds <= _PLAIN):
        return value
    for kind in (int, float) if float in kinds else kinds & {int}:
        with suppress(ValueError):
            return kind(value)
    wanted = " or ".join(["true or false"] * (bool in kinds) + ["a number"] * bool(kinds & {int, float}))
    raise UsageError(f"Invalid {key}: {value!r}. Use {wanted or 'null'}.")


def _takes_numbers(parameter: inspect.Parameter) -> bool:
    """Alone, in a sequence or beside other types, by its annotation or else by its default."""
    if parameter.annotation is not parameter.empty:
        words = set(re.findall(r"\w+", str(parameter.annotation)))
        return bool(words & {"int", "float"}) and "str" not in words
    defaults = parameter.default if isinstance(parameter.default, tuple | list) else [parameter.default]
    return bool(defaults) and all(type(default) in (int, float) for default in defaults)


def _as_number(value: Any) -> Any:
    for kind in (int, float) if isinstance(value, str) else ():
        with suppress(ValueError):
            return kind(value)
    return value


def _is_unknown_option(key: str) -> bool:
    """Any other taker of arguments is always built, and refuses what it does not know."""
    section, _, name = key.partition(".")
    if section != "variance_reduction" or name == "enabled":
        return False
    return name not in inspect.signature(get_object(_TAKERS[section])).parameters


def _kinds(parameter: inspect.Parameter) -> set[Any]:
    """The types that it may have, as far as they can be told."""
    annotation = parameter.annotation
    if typing.get_origin(annotation) in (typing.Union, types.UnionType):
        return set(typing.get_args(annotation))
    if annotation in _PLAIN:
        return {annotation}
    is_flag = isinstance(parameter.default, bool) or (isinstance(annotation, str) and "bool" in annotation)
    return {bool, Any} if is_flag else set()


def _nearest(key: str, keys: list[str]) -> str:
    def likeness(other: str) -> float:  # a key may also be spelt right, in the wrong place
        ends = difflib.SequenceMatcher(None, key.rpartition(".")[2], other.rpartition(".")[2])
        return 2 * ends.ratio() + difflib.SequenceMatcher(None, key, other).ratio()

    return max(keys, key=likeness)


# Checks a configuration before anything is loaded or written.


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
    if OmegaConf.select(config, "recipe.shrinkage") and not config.optimizer.get("weight_decay"):
        warnings.warn(
            f"This recipe has weight decay, and optimizer={config.optimizer_name} gets none. To take the recipe's, "
            "write `weight_decay: ${recipe_decay:LR}` in its config, with its default learning rate for LR.",
            stacklevel=1,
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
