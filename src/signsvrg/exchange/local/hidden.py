"""Finds a model's hidden matrices: not its embeddings, its head or its vectors."""

import re
from collections.abc import Callable, Iterator

from torch import Tensor, nn

Selector = Callable[[str, Tensor], bool]
_LEARNED_INPUT = re.compile(r"(^|_)(pos|position|positions|positional|emb|embed|embedding|embeddings|token|cls)(_|$)")


def is_matrix(tensor: Tensor) -> bool:
    """A convolution counts as its first dimension by the rest."""
    return tensor.dim() > 1 and 1 < len(tensor) < tensor.numel()


def _outer_layers(model: nn.Module) -> Iterator[Tensor]:
    heads = []
    for module in model.modules():
        if isinstance(module, nn.Embedding | nn.EmbeddingBag):
            yield module.weight
        if callable(ask := getattr(module, "get_output_embeddings", None)) and isinstance(head := ask(), nn.Module):
            heads.append(head)
    for head in heads:
        yield from head.parameters()
    if not heads:  # then it is the last layer, with the LoRA factors that may wrap it
        layers = [
            name
            for name, p in model.named_parameters(remove_duplicate=False)
            if p.dim() > 1 and name.endswith("weight")
        ]
        if layers:
            owner = re.sub(r"\.?(lora_[AB]\b.*|weight)$", "", layers[-1])
            last = dict(model.named_modules(remove_duplicate=False)).get(owner)
            yield from () if last is None else last.parameters(recurse="lora_" in layers[-1])


def hidden_matrices(model: nn.Module, selector: bool | Selector) -> set[Tensor]:
    named: list[tuple[str, Tensor]] = [
        (name, parameter) for name, parameter in model.named_parameters() if is_matrix(parameter)
    ]
    if callable(selector):
        return {parameter for name, parameter in named if selector(name, parameter)}
    if not selector:
        return set()
    inputs = {p for name, p in named if "lora_embedding" in name or _LEARNED_INPUT.search(name.rpartition(".")[2])}
    return {parameter for _, parameter in named} - inputs - set(_outer_layers(model))
