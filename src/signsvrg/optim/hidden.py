"""Decides which of a model's parameters are hidden matrices, for EigenSign, Muon and `orthogonalize`.

Those methods mix the rows and the columns of a matrix. That suits the layers inside a network, and not its
embeddings, its head, or its vectors.
"""

import gc
import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import accumulate
from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor, nn

Selector = Callable[[str, Tensor], bool]

_CONVOLUTIONS = nn.Conv1d | nn.Conv2d | nn.Conv3d | nn.ConvTranspose1d | nn.ConvTranspose2d | nn.ConvTranspose3d
_WITHOUT_HIDDEN_MATRICES = nn.Embedding | nn.EmbeddingBag | nn.LayerNorm | nn.RMSNorm
_LONGEST_FILTER = 7  # of a 1-D convolution that is known only by its shape
# What LoRA, parametrizations and pruning put between a layer's name and its weights.
_WRAPPED_WEIGHT = re.compile(
    r"(^|\.)((lora_[AB]|base_layer|original_module|modules_to_save|parametrizations)\..*|weight(_orig|_v)?)$"
)
_LOOKUP_TABLE = re.compile(r"(^|_)(pos|position|positions|positional|emb|embed|embedding|embeddings|token|cls)(_|$)")
_EMBEDDING_LAYER = re.compile(r"(^|[._])(wte|wpe|tokens|emb|embed|embedding|embeddings)$")
# A number in front of the name means a repeated block, whose "head" is an attention head.
_HEAD = re.compile(r"^([^.\d][^.]*\.)*?((\w+_)?(?<!multi_)head|classifier|logits|readout)(?=\.|$)")


class Matrices(NamedTuple):
    """The shape in which a parameter is `count` separate matrices."""

    count: int  # type: ignore[assignment]
    rows: int
    columns: int


def hidden_matrices(
    model: nn.Module | Mapping[str, Tensor], select: bool | Selector = True
) -> dict[str, tuple[int, int, int]]:
    """Shows which parameters EigenSign rotates, and `orthogonalize` and `optimizer=muon` orthogonalize.

        >>> model = nn.Sequential(nn.Conv2d(3, 8, 3), nn.Flatten(), nn.Linear(32, 16), nn.Linear(16, 10))
        >>> hidden_matrices(model)
        {'0.weight': (1, 8, 27), '2.weight': (1, 16, 32)}

    Left out are vectors, embeddings, the head, whatever is tied to these, and depthwise convolutions. A fused
    query, key and value projection is one matrix, and so is each LoRA factor of a hidden layer.

    Args:
        model: a module, or its parameters by name. A module tells more, such as which layers are embeddings.
        select: a function of a parameter's name and tensor that takes the place of the guess. It is asked only
            about matrices, by names without a wrapper's prefix. True makes the guess, and False selects nothing.

    Returns:
        For each name, the parameter's shape as (matrices, rows, columns). Stacked experts and the groups of a
        convolution are separate matrices. A convolution's matrix is its first dimension by the rest.
    """
    named = dict(model.named_parameters() if isinstance(model, nn.Module) else model)
    found = find_hidden(model, select)
    return {name: tuple(found[p]) for name, p in named.items() if p in found}  # type: ignore[misc]


class Finding(NamedTuple):
    """What a model tells of one of its parameters."""

    name: str  # without the prefixes that DDP, torch.compile and activation checkpointing add
    size: torch.Size
    shape: Matrices | None
    is_outer: bool  # an embedding, the head, or a stack of biases


def find_hidden(model: nn.Module | Mapping[str, Tensor], select: bool | Selector) -> dict[Tensor, Matrices]:
    """As `hidden_matrices`, but by parameter."""
    return {p: found.shape for p, found in survey(model).items() if found.shape and is_selected(p, found, select)}


def is_selected(parameter: Tensor, found: Finding, select: bool | Selector) -> bool:
    return select(found.name, parameter) if callable(select) else select and not found.is_outer


def survey(model: nn.Module | Mapping[str, Tensor]) -> dict[Tensor, Finding]:
    """Of all parameters but the lazy ones. A tied one goes by its first name."""
    is_module = isinstance(model, nn.Module)
    modules = dict(model.named_modules(remove_duplicate=False)) if is_module else {}  # type: ignore[union-attr]
    named = dict(model.named_parameters(remove_duplicate=False) if is_module else model)  # type: ignore[union-attr,arg-type]
    named = {name: p for name, p in named.items() if not nn.parameter.is_lazy(p)}
    outer = _outer_parameters({name: p for name, p in named.items() if p.dim() > 1}, modules)
    findings: dict[Tensor, Finding] = {}
    is_replica = has_replicas(modules.values())
    for name, p in named.items():
        findings.setdefault(
            p, Finding(unwrapped_name(name, is_replica), p.shape, as_matrices(p, _owner(name, modules)), p in outer)
        )
    return findings


def has_replicas(modules: Iterable[nn.Module]) -> bool:
    return any(isinstance(module, nn.parallel.DistributedDataParallel | nn.DataParallel) for module in modules)


def unwrapped_name(name: str, is_replica: bool) -> str:
    name = re.sub(r"(?<![^.])(_orig_mod|_checkpoint_wrapped_module)\.", "", name)
    return re.sub(r"(?<![^.])module\.", "", name, count=1) if is_replica else name


def models_of(parameters: Iterable[Tensor]) -> list[nn.Module]:
    """The outermost modules that hold these parameters, the one with the most first.

    A parameter does not know its module, and `transformers.Trainer` and most scripts give an optimizer nothing else. So
    this asks the garbage collector, which knows every object.
    """
    modules = [each for each in gc.get_objects() if issubclass(type(each), nn.Module) and "_modules" in vars(each)]
    inner, wanted = {id(child) for module in modules for child in module.children()}, set(parameters)
    held = ((len(wanted.intersection(each.parameters())), each) for each in modules if id(each) not in inner)
    ranked = sorted(((count, len(list(each.modules())), each) for count, each in held if count), key=itemgetter(0, 1))
    return [model for *_, model in reversed(ranked)]


def given_shapes(named: Mapping[str, Tensor], shapes: Mapping[str, tuple[int, int, int]]) -> dict[Tensor, Matrices]:
    """Checks a user's own choice, which has the form that `hidden_matrices` returns."""
    for name, shape in shapes.items():
        if name not in named:
            raise ValueError(f"There is no parameter called {name!r}. Use the names of model.named_parameters().")
        if not (isinstance(shape, Sequence) and len(shape) == 3 and math.prod(shape) == named[name].numel()):
            raise ValueError(
                f"{name} has {named[name].numel()} values, and cannot be cut into the shape {shape!r}. "
                "Give (matrices, rows, columns)."
            )
    return {named[name]: Matrices(*shape) for name, shape in shapes.items()}


def as_matrices(parameter: Tensor, module: nn.Module | None = None) -> Matrices | None:
    """None for what has fewer than two rows or columns, such as the filters of a depthwise convolution."""
    if parameter.dim() < 2 or not parameter.numel():
        return None
    first, *rest = parameter.shape
    if isinstance(module, _CONVOLUTIONS) and first % module.groups == 0:
        shape = Matrices(module.groups, first // module.groups, math.prod(rest))
    elif parameter.dim() == 3 and rest[0] > 1 and rest[1] > _LONGEST_FILTER:
        shape = Matrices(first, *rest)
    else:
        shape = Matrices(1, first, math.prod(rest))
    return shape if min(shape.rows, shape.columns) > 1 else None


def _owner(name: str, modules: Mapping[str, nn.Module]) -> nn.Module | None:
    return modules.get(name.partition("parametrizations.")[0].rpartition(".")[0])


def _layer_name(name: str) -> str:
    return _WRAPPED_WEIGHT.sub("", name)


def _outer_parameters(named: Mapping[str, Tensor], modules: Mapping[str, nn.Module]) -> set[Tensor]:
    """Embeddings, the head, and stacks of biases."""
    outer: set[Tensor] = set()
    for module in modules.values():
        if isinstance(module, _WITHOUT_HIDDEN_MATRICES):
            outer.update(module.parameters())
    layers: dict[str, list[Tensor]] = {}
    for name, parameter in named.items():
        layer, last_part = _layer_name(name), name.rpartition(".")[2]
        is_table = "lora_embedding" in name or _LOOKUP_TABLE.search(last_part) or last_part.endswith("bias")
        if is_table or (not modules and parameter.dim() == 2 and _EMBEDDING_LAYER.search(layer)):
            outer.add(parameter)
        elif layer != name or name.endswith("weight"):
            layers.setdefault(layer, []).append(parameter)
    frozen = _frozen_parts(layers)
    layers = {name: own for name, own in layers.items() if frozen.isdisjoint(_paths(name))}
    if declared := _declared_heads({name: each for name, each in modules.items() if frozen.isdisjoint(_paths(name))}):
        return outer | {parameter for head in declared for parameter in head.parameters()}
    return outer | {parameter for head in _guessed_heads(layers, outer) for parameter in layers[head]}


def _paths(name: str) -> Iterator[str]:
    """Its own, and those of the modules around it."""
    return accumulate(name.split("."), "{}.{}".format)


def _frozen_parts(layers: Mapping[str, list[Tensor]]) -> set[str]:
    """The modules of several layers in which nothing trains, such as a teacher. Their last layer is not the head."""
    trains: dict[str, list[bool]] = defaultdict(list)
    for layer, own in layers.items():
        for path in _paths(layer):
            trains[path].append(any(parameter.requires_grad for parameter in own))
    frozen = {path for path, flags in trains.items() if len(flags) > 1 and not any(flags)}
    return frozen if any(map(any, trains.values())) else set()


def _declared_heads(modules: Mapping[str, nn.Module]) -> list[nn.Module]:
    """Models from `transformers` say which layer is their head."""
    questions = (getattr(module, "get_output_embeddings", None) for module in modules.values())
    return [head for ask in questions if callable(ask) and isinstance(head := ask(), nn.Module)]


def _guessed_heads(layers: Mapping[str, list[Tensor]], embeddings: set[Tensor]) -> list[str]:
    """By their names, or else by a width that no other layer takes in, or else the layer that is declared last."""
    if not layers:
        return []
    last = list(layers)[-1]
    weights = {layer: own[0] for layer, own in layers.items() if own[0] not in embeddings}
    # A head of several layers is hidden but for its last.
    by_name = list({match[0]: layer for layer in layers if (match := _HEAD.match(layer))}.values())
    if last not in weights or weights[last].dim() > 2:
        return by_name or [last]

    def feeds_another(layer: str, most_parts: int) -> bool:
        """The output of a fused layer is cut into parts, and a convolution may take a vector as an image."""
        width, others = len(weights[layer]), [weight for name, weight in weights.items() if name != layer]
        return any(width % w.shape[1] == 0 and (w.dim() > 2 or width <= most_parts * w.shape[1]) for w in others)

    if not feeds_another(last, 1):
        return [*by_name, last]
    ends = [layer for layer, weight in weights.items() if weight.dim() == 2 and not feeds_another(layer, 3)]
    return by_name or (ends if len(ends) == 1 else [last])
