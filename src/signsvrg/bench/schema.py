"""The configuration's keys and their types. Each value is read as it was meant, or refused by its key.

It imports no PyTorch, so that a mistake is refused at once.
"""

import difflib
import inspect
import re
import types
import typing
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, fields, make_dataclass
from typing import Any

from hydra.utils import get_object
from omegaconf import MISSING, DictConfig, OmegaConf, ValidationError, open_dict

from signsvrg.bench import UsageError
from signsvrg.comm.settings import Choices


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
    csv: Any = None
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
    """Converts values in place, and refuses keys that nothing reads."""
    schema, leaves = OmegaConf.structured(Config), dict(_leaves(OmegaConf.to_container(config, resolve=True)))
    known, written = dict(_leaves(OmegaConf.to_container(schema))), OmegaConf.to_yaml(config)
    meant, arguments = {}, []
    for key, value in leaves.items():
        if value in ("", MISSING):
            raise UsageError(f"{key} is empty. Give it a value, or null where it may be unset.")
        if key in known or any(other.startswith(f"{key}.") for other in known):
            meant[key] = _as_typed(schema, key, value)
        elif any(key.startswith(f"{other}.") for other in known):
            arguments.append(key)
        elif not re.search(rf"\$\{{[^}}]*\b{re.escape(key.rpartition('.')[2])}\b(?!\.[a-z])", written):
            raise _unread(key, known.keys() | leaves.keys())
    for key in arguments:  # last, since their types come from classes that are slow to import
        if _is_unknown_option(key):
            raise _unread(key, known.keys() | leaves.keys())
        meant[key] = _as_argument(leaves, key, leaves[key])
    with open_dict(config):
        for key in (key for key, value in meant.items() if value != leaves[key]):
            OmegaConf.update(config, key, meant[key], merge=False)
    if config.max_gradient_evaluations is not None:  # methods of unlike cost need unlike numbers of epochs
        config.trainer.max_epochs = -1


def _unread(key: str, keys: set[str]) -> UsageError:
    return UsageError(f"Nothing reads the key {key}. Did you mean {_nearest(key, sorted(keys - {key}))}? Or remove it.")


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
