"""Tells a network's constructor what it has to know of the data."""

import inspect
from collections.abc import Mapping
from numbers import Number
from typing import Any

from torch import nn

from signsvrg.bench.errors import UsageError

_CLASSES = ("num_classes", "n_classes", "classes")
_CHANNELS = ("in_chans", "in_channels", "channels")


def construct(constructor: Any, suitable: str, *arguments: Any, **keywords: Any) -> nn.Module:
    if isinstance(constructor, nn.Module):  # its config is not partial, and has said everything
        return constructor
    try:
        inspect.signature(constructor).bind(*arguments, **keywords)
    except TypeError as error:
        raise UsageError(f"The model does not fit this data ({error}). Choose one for {suitable}.") from error
    return constructor(*arguments, **keywords)


def package_of(constructor: Any) -> str:
    return getattr(getattr(constructor, "func", constructor), "__module__", "").partition(".")[0]


def construct_classifier(constructor: Any, shape: tuple[int, int, int], classes: int) -> nn.Module:
    """With `(shape, classes)` where it takes those, and otherwise by the keywords that libraries use."""
    if isinstance(constructor, nn.Module):
        return constructor
    suitable, parameters = "images, such as model=mlp", inspect.signature(constructor).parameters
    if _takes_shape_and_classes(parameters):
        return construct(constructor, suitable, shape, classes)
    facts = {"shape": shape, **dict.fromkeys(_CLASSES, classes), **dict.fromkeys(_CHANNELS, shape[0])}
    names = facts.keys() & parameters.keys()
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        names |= {"timm": {"num_classes", "in_chans"}, "torchvision": {"num_classes"}}.get(
            package_of(constructor), set()
        )
    return construct(
        constructor, suitable, **{name: facts[name] for name in names - getattr(constructor, "keywords", {}).keys()}
    )


def _takes_shape_and_classes(parameters: Mapping[str, inspect.Parameter]) -> bool:
    positional = [each for each in parameters.values() if each.kind <= each.VAR_POSITIONAL]
    if not positional or (len(positional) == 1 and positional[0].kind is not inspect.Parameter.VAR_POSITIONAL):
        return False
    first = positional[0]
    return first.name not in (*_CLASSES, *_CHANNELS) and not isinstance(first.default, Number | str)
