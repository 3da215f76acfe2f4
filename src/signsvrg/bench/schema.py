"""The configuration's keys, with their types and ranges. Each value is read as it was meant, or refused by its key.

It imports no PyTorch, so that a mistake is refused at once.
"""

import difflib
import inspect
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import fields
from typing import Annotated, Any, Literal

from hydra.utils import get_object
from omegaconf import MISSING, DictConfig, OmegaConf, open_dict
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, TypeAdapter, ValidationError, create_model

from signsvrg.bench import UsageError
from signsvrg.comm.settings import Choices


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("true and false are not numbers")
    return value


Whole = Annotated[int, BeforeValidator(_not_a_flag), Field(ge=0)]
Count = Annotated[Whole, Field(ge=1)]
Number = Annotated[float, BeforeValidator(_not_a_flag), Field(ge=0, allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
Share = Annotated[Number, Field(lt=1)]
Partition = Literal["iid", "by_label", "dirichlet"]
LossName = Literal["cross_entropy", "logistic", "squared", "poisson"]
# The figures of result.json that may choose among settings. Test figures must not.
Criterion = Literal[
    "val_accuracy",
    "val_loss",
    "train_accuracy",
    "train_loss",
    "objective_value",
    "grad_norm_l1",
    "grad_norm_l2",
    "grad_norm_linf",
]


class Section(BaseModel):
    # An unknown key may be a user's own variable, which `settle` tells from a mistake.
    model_config = ConfigDict(extra="allow", coerce_numbers_to_str=True, defer_build=True)


class Data(Section):
    name: str
    reader: Literal["table"] | None = None
    root: str | int | None
    download: bool
    mirror: str | None = None
    epochs: int
    batch_size: Count
    val_fraction: Share
    test_fraction: Share
    augment: bool
    shift: Whole | None = None
    shift_fill: Literal["black", "reflect"] | None = None
    flip: Literal["random", "alternating", "none"] | None = None
    label_smoothing: Share | None = None
    test_time_augmentation: bool = False
    partition: Partition
    dirichlet_alpha: Positive
    image_size: Any = None
    memory_limit_gb: Number
    workers: Whole
    on_device: bool = False
    context: Count | None = None
    test_file: str | None = None
    label: str | None = None
    labels: Literal["classes", "numbers"] | None = None
    normalize: Literal["none", "columns", "rows"] | None = None
    csv: dict[str, Any] | None = None
    train: Any = None
    val: Any = None
    test: Any = None


class Model(Section):
    name: str
    network: Any


class Schedule(Section):
    decay: Literal["cosine", "linear", "constant", "step"]
    warmup_steps: Whole
    final_factor: Share
    milestones: list[Annotated[Share, Field(gt=0)]]
    step_factor: Annotated[Share, Field(gt=0)]


class Wandb(Section):
    project: str
    entity: str | None = None
    mode: Literal["auto", "online", "offline"]


class Logger(Section):
    wandb: Wandb | None = None


# A config file cannot hold a function. The library checks these values itself.
_AS_WRITTEN: dict[str, Any] = {
    "island_size": Count | Literal["node"] | None,
    "sync_every": Count | Literal["auto"],
    "orthogonalize": bool | Literal["auto"],
}
_CHOICES: dict[str, Any] = {f.name: (_AS_WRITTEN.get(f.name, f.type), f.default) for f in fields(Choices)}
ExchangeChoices: Any = create_model("ExchangeChoices", __base__=Section, **_CHOICES)


class Config(ExchangeChoices):
    seed: Annotated[Whole, Field(lt=2**32)]
    shard: bool
    local_checkpoints: bool
    timeout_seconds: Positive
    run_dir: str | None
    runs_dir: str
    sweep: str
    write_report: bool = False
    lr_scale: Positive
    default_lr: float | None = None
    optimizer_name: str
    full_batch: bool
    sets_own_step: bool = False
    fixed_batches: bool = False
    loss: LossName | dict[str, Any] | None = None
    l2: Number = 0
    l2_biases: bool = False
    decay_norms_and_biases: bool
    max_gradient_evaluations: Count | None
    max_passes: Positive | None = None
    objective: Criterion | None
    vector_lr_scale: Positive | None
    compile: bool
    checkpoint_every_n_steps: Count | None
    measure_every_n_epochs: Whole
    measure_samples: Count | None
    data: Data
    model: Model
    schedule: Schedule
    logger: Logger
    # These are arguments, whose types are in the signature of what takes them.
    optimizer: dict[str, Any]
    trainer: dict[str, Any]
    variance_reduction: dict[str, Any]
    # Tables that other keys look their values up in.
    by_exchange: Any = None
    exchanges: Any = None
    recipe: Any = None


class OwnModuleConfig(Config):
    """These two sections are the arguments of a user's LightningModule and LightningDataModule."""

    data: Any
    model: Any


_TAKERS = {"trainer": "lightning.pytorch.Trainer", "variance_reduction": "signsvrg.SVRGCallback"}
_KNOWN_ARGUMENTS = {"_partial_": bool, "variance_reduction.enabled": bool, "optimizer.lr": float}


def has_own_module(config: Any) -> bool:
    return "_target_" in config["model"]


def settle(config: DictConfig) -> None:
    """Converts values in place, and refuses keys that nothing reads."""
    with open_dict(config):
        _name_own_modules(config)
        if isinstance(loss := config.get("loss"), str) and "." in loss:
            config.loss = {"_target_": loss, "_partial_": True}
    plain: Any = OmegaConf.to_container(config, resolve=True)
    leaves = dict(_leaves(plain))
    if empty := [key for key, value in leaves.items() if value in ("", MISSING)]:
        raise UsageError(f"{empty[0]} is empty. Give it a value, or null where it may be unset.")
    try:
        checked = (OwnModuleConfig if has_own_module(config) else Config).model_validate(plain)
    except ValidationError as error:
        raise _invalid(error, leaves) from error
    meant = dict(_leaves(checked.model_dump(exclude_unset=True)))
    used = re.findall(r"(?<=[{:,.])[\w.]+(?=[},]|\$)", "".join(re.findall(r"\$\{.*", OmegaConf.to_yaml(config))))
    for key in _unknown(checked):
        if not any(_refers_to(path, key) for path in used):
            raise _unread(key, {*leaves, *dict(_leaves(checked.model_dump()))})
    for key, value in leaves.items():  # last, since their types come from classes that are slow to import
        meant[key] = _as_argument(leaves, key, meant.get(key, value))
    with open_dict(config):
        for key in (key for key, value in leaves.items() if value != meant[key]):
            OmegaConf.update(config, key, meant[key], merge=False)
    if config.max_gradient_evaluations or config.get("max_passes"):  # methods of unlike cost need unlike epochs
        config.trainer.max_epochs = -1


def _name_own_modules(config: DictConfig) -> None:
    if ("_target_" in config.data) != has_own_module(config):
        raise UsageError(
            "A LightningModule of your own (model._target_) and a LightningDataModule (data._target_) go together. "
            "Name both. A plain network is model.network, and a plain data set is data.train."
        )
    for section in (config.model, config.data) if has_own_module(config) else ():
        section.name = str(section.get("name", section._target_.rpartition(".")[2]))


def _leaves(node: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in node.items():
        yield from _leaves(value, f"{prefix}{name}.") if isinstance(value, dict) else [(f"{prefix}{name}", value)]


def _invalid(error: ValidationError, leaves: dict[str, Any]) -> UsageError:
    """The place of a problem may end in the name of a type, after the key."""
    problem = error.errors()[0]
    paths = [".".join(map(str, problem["loc"][:length])) for length in range(len(problem["loc"]), 0, -1)]
    key = next((path for path in paths if path in leaves), paths[0])
    shown = f": {leaves[key]!r}" if key in leaves else ""
    return UsageError(f"Invalid {key}{shown}. {problem['msg']}. See docs/configuration.md.")


def _unknown(section: BaseModel, prefix: str = "") -> Iterator[str]:
    yield from (key for key, _ in _leaves(section.model_extra, prefix))
    for name, value in vars(section).items():
        yield from _unknown(value, f"{prefix}{name}.") if isinstance(value, BaseModel) else ()


def _refers_to(path: str, key: str) -> bool:
    """Whether an interpolation's path, which may be relative, names the key or a section that holds it."""
    return f".{key}".endswith(f".{path.lstrip('.')}") if path[0] == "." else f"{key}.".startswith(f"{path.strip('.')}.")


def _unread(key: str, keys: set[str]) -> UsageError:
    def likeness(other: str) -> float:  # a key may also be spelt right, in the wrong place
        ends = difflib.SequenceMatcher(None, key.rpartition(".")[2], other.rpartition(".")[2])
        return 2 * ends.ratio() + difflib.SequenceMatcher(None, key, other).ratio()

    nearest = max(sorted(keys - {key}), key=likeness)
    return UsageError(f"Nothing reads the key {key}. Did you mean {nearest}? Or remove it.")


def _as_argument(leaves: dict[str, Any], key: str, value: Any) -> Any:
    """Text that a class gets for a number or a flag is read as one. The class itself judges any other value."""
    section, _, name = key.rpartition(".")
    taker, kind = leaves.get(f"{section}._target_", _TAKERS.get(section)), _KNOWN_ARGUMENTS.get(name)
    kind = kind or _KNOWN_ARGUMENTS.get(key)
    # Any other taker is always built, and refuses what it does not know.
    if section == "variance_reduction" and not kind and name not in _parameters(taker):
        raise _unread(key, set(leaves))
    if not any(isinstance(each, str) for each in (value if isinstance(value, list) else [value])):
        return value
    if not kind and taker and name[0] != "_" and (parameter := _parameters(taker).get(name)):
        is_typed = parameter.annotation is not parameter.empty
        kind = parameter.annotation if is_typed else type(parameter.default) if parameter.default is not None else None
    try:
        adapter: Any = TypeAdapter(kind or Any, config=ConfigDict(arbitrary_types_allowed=True))
        meant = adapter.validate_python(value)
    except ValidationError as error:
        if problems := [each["msg"] for each in error.errors() if each["type"].endswith("_parsing")]:
            raise UsageError(f"Invalid {key}: {value!r}. {problems[0]}.") from error
        return value
    except (TypeError, RuntimeError):  # pydantic cannot read this annotation
        return value
    if isinstance(value, list):
        return list(meant) if isinstance(meant, list | tuple) else value
    return meant if isinstance(meant, bool | int | float) else value


def _parameters(target: Any) -> dict[str, inspect.Parameter]:
    with suppress(ImportError, ValueError, TypeError, NameError):  # building it will tell
        return dict(inspect.signature(get_object(target), eval_str=True).parameters)
    return {}
