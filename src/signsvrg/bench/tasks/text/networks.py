"""A decoder-only transformer in the manner of GPT-2, without biases or dropout."""

import math

import torch
from torch import Tensor, nn

from signsvrg.validation import require_count

_SPREAD = 0.02


class _Block(nn.Module):
    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.attend = nn.Sequential(nn.LayerNorm(width, bias=False), nn.Linear(width, 3 * width, bias=False))
        self.mix = nn.Linear(width, width, bias=False)
        self.widen = nn.Sequential(nn.LayerNorm(width, bias=False), nn.Linear(width, 4 * width, bias=False), nn.GELU())
        self.narrow = nn.Linear(4 * width, width, bias=False)

    def forward(self, hidden: Tensor) -> Tensor:
        query, key, value = self.attend(hidden).unflatten(2, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        attended = nn.functional.scaled_dot_product_attention(query, key, value, is_causal=True)
        hidden = hidden + self.mix(attended.transpose(1, 2).flatten(2))
        return hidden + self.narrow(self.widen(hidden))


class _Transformer(nn.Module):
    def __init__(self, vocabulary: int, context: int, width: int, layers: int, heads: int) -> None:
        super().__init__()
        self.positions = nn.Parameter(torch.empty(context, width))
        self.tokens = nn.Embedding(vocabulary, width)
        self.blocks = nn.Sequential(*(_Block(width, heads) for _ in range(layers)))
        self.head = nn.Sequential(nn.LayerNorm(width, bias=False), nn.Linear(width, vocabulary, bias=False))
        for name, parameter in self.named_parameters():
            if parameter.dim() == 2:
                adds_to_stream = name.endswith(("mix.weight", "narrow.weight"))
                nn.init.normal_(parameter, std=_SPREAD / math.sqrt(2 * layers) if adds_to_stream else _SPREAD)

    def forward(self, tokens: Tensor) -> Tensor:
        return self.head(self.blocks(self.tokens(tokens) + self.positions[: tokens.shape[1]]))


def gpt(*, vocabulary: int, context: int, width: int, layers: int, heads: int) -> nn.Module:
    for name, value in {"width": width, "layers": layers, "heads": heads}.items():
        require_count(f"model.network.{name}", value)
    if width % heads:
        raise ValueError(f"A width of {width} cannot be shared among {heads} heads. Make it a multiple of them.")
    return _Transformer(vocabulary, context, width, layers, heads)
