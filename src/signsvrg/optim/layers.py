"""The solver's view of a model: each weight with its bias as one matrix, and the bases that it takes signs in."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from signsvrg.optim.eigenbasis import decompose, identity_basis, padded_length, rotate
from signsvrg.optim.stepping import Ranks

SIDES = ("left", "right")
State = dict[str, Tensor]
_LONGEST_SIDE = 2304  # a longer one is cut into blocks, which together have no more entries than its square
_COVARIANCE_DECAY, _DAMPING = 0.5, 1e-3
_TYPICAL = 0.9  # a row or column whose gradients exceed this quantile of all is first scaled down to it
_CHUNK = 2**22  # values of the batches' gradients that are multiplied at once


@dataclass
class Layer:
    """A weight as a matrix. Its bias is one more column, or one more row where the weight multiplies from the right.

    Apart from its weight, a bias cannot follow the features' mean, and uncentred features would slow the solver.
    """

    weight: Tensor
    bias: Tensor | None = None

    def __post_init__(self) -> None:
        rows, columns = self._inner = _as_matrix(self.weight)
        self._along = 2 if self.bias is None or self.bias.numel() == rows else 1
        self.shape = (1, rows + (self._along == 1), columns + (self._along == 2 and self.bias is not None))

    def join(self, of: Callable[[Tensor], Tensor | None]) -> Tensor:
        """A new matrix from a tensor for each of the two parameters. None stands for zeros."""
        parts = [(self.weight, self._inner)]
        if self.bias is not None:
            parts.append((self.bias, (-1, 1) if self._along == 2 else (1, -1)))
        found = [(torch.zeros_like(p) if (own := of(p)) is None else own).reshape(1, *shape) for p, shape in parts]
        return torch.cat(found, self._along)

    def _parts(self, matrix: Tensor) -> list[tuple[Tensor, Tensor]]:
        if self.bias is None:
            return [(self.weight, matrix.reshape(self.weight.shape))]
        weight, bias = matrix.split_with_sizes([self.shape[self._along] - 1, 1], self._along)
        return [(self.weight, weight.reshape(self.weight.shape)), (self.bias, bias.reshape(self.bias.shape))]

    def add_(self, matrix: Tensor, factor: float) -> None:
        for parameter, part in self._parts(matrix):
            parameter.add_(part, alpha=factor)

    def copy_(self, matrix: Tensor) -> None:
        for parameter, part in self._parts(matrix):
            parameter.copy_(part)

    def unpadded(self, matrix: Tensor) -> Tensor:
        return matrix if matrix.shape == self.shape else matrix[:, : self.shape[1], : self.shape[2]]

    def new_state(self) -> State:
        """What is kept in the rotated coordinates is padded to equal blocks."""
        like, state = self.weight.detach(), {}
        for side, length in zip(SIDES, self.shape[1:], strict=True):
            basis = state[f"{side}_basis"] = identity_basis(like, 1, length, max(_LONGEST_SIDE**2 // length, 16))
            state[f"{side}_covariance"] = torch.zeros_like(basis, dtype=_widest(like))
            state[f"{side}_values"], state[f"{side}_scales"] = (like.new_ones(basis.shape[:3]) for _ in range(2))
        padded = (1, *(padded_length(state[f"{side}_basis"]) for side in SIDES))
        state |= {name: like.new_zeros(padded) for name in ("stretch", "signs")}
        state |= {name: like.new_zeros(self.shape) for name in ("momentum", "best")}
        return state | {name: like.new_zeros(0, *self.shape[1:]) for name in ("moves", "changes")}

    def fits(self, state: State) -> bool:
        return "momentum" in state and (state["momentum"].shape, state["momentum"].dtype) == (
            self.shape,
            self.weight.dtype,
        )


def _as_matrix(tensor: Tensor) -> tuple[int, int]:
    return (len(tensor), tensor[0].numel()) if tensor.dim() > 1 else (1, tensor.numel())


def _widest(like: Tensor) -> torch.dtype:
    """In float32, a covariance would lose the directions whose gradients are a thousand times smaller."""
    return like.dtype if like.device.type == "mps" else torch.float64


def join_biases(parameters: Sequence[Tensor]) -> list[Layer]:
    """A vector or a number goes with the tensor next to it, if it has one entry for each row or for each column."""

    def is_bias(bias: Tensor, weight: Tensor) -> bool:
        alike = (bias.dtype, bias.device) == (weight.dtype, weight.device)
        return alike and bias.squeeze().dim() <= 1 and bias.numel() in _as_matrix(weight)

    layers: list[Layer] = []
    for parameter in (each for each in parameters if each.numel()):
        before = layers[-1].weight if layers and layers[-1].bias is None else None
        if before is not None and is_bias(parameter, before):
            layers[-1] = Layer(before, parameter)
        elif before is not None and is_bias(before, parameter):
            layers[-1] = Layer(parameter, before)
        else:
            layers.append(Layer(parameter))
    return layers


class Covariances:
    """Of the rows and the columns of one pass's gradients. Each side's is taken with the other side whitened.

    That is KL-Shampoo's estimate (Lin et al., arXiv:2509.03378).
    """

    def __init__(self, layers: Sequence[tuple[Layer, State]]) -> None:
        self._layers = layers
        self._sums = [[torch.zeros_like(state[f"{side}_covariance"]) for side in SIDES] for _, state in layers]
        self._squares = [sums[0].new_zeros(()) for sums in self._sums]
        self._waiting: list[list[Tensor]] = []
        self._weight, self._most = 0.0, _CHUNK // sum(math.prod(layer.shape) for layer, _ in layers)

    @torch.no_grad()
    def observe(self, gradient: Mapping[Tensor, Tensor], factor: float, weight: float) -> None:
        """The batch's gradient is `factor` times `gradient`."""
        self._waiting.append([layer.join(gradient.get).mul_(factor * weight**0.5) for layer, _ in self._layers])
        self._weight += weight
        if len(self._waiting) >= self._most:
            self._add_waiting()

    def _add_waiting(self) -> None:
        stacks, self._waiting = zip(*self._waiting, strict=True), []
        for stack, (_, state), sums, squares in zip(stacks, self._layers, self._sums, self._squares, strict=False):
            with torch.autocast(squares.device.type, enabled=False):
                gradients = torch.cat(stack)
                squares += torch.linalg.vector_norm(gradients, dtype=squares.dtype) ** 2
                rows, columns = state["signs"].shape[1:]
                gradients = torch.nn.functional.pad(
                    gradients, (0, columns - gradients.shape[2], 0, rows - gradients.shape[1])
                )
                for total, own, other in zip(sums, (gradients, gradients.mT), reversed(SIDES), strict=True):
                    whitening = (state[f"{other}_basis"] * state[f"{other}_values"].rsqrt()[:, :, None])[0]
                    whitened = torch.einsum("nlbs,bst->lnbt", own.unflatten(2, whitening.shape[:2]), whitening)
                    blocks = whitened.reshape(*total.shape[1:3], -1).to(total.dtype)
                    total[0].baddbmm_(blocks, blocks.mT)

    def total(self, link: Ranks | None) -> float:
        """Adds up the ranks' sums. Returns the root mean square of the batches' gradient norms."""
        self._add_waiting()
        weight = self._squares[0].new_full((), self._weight)
        if link:
            link.sum_([weight, *self._squares, *(total for sums in self._sums for total in sums)])
        return math.sqrt(sum(map(float, self._squares)) / float(weight))

    def renew_bases(self) -> None:
        """The step lengths are carried over: a new direction gets the mean of the old ones that it is made of."""
        for (_, state), sums in zip(self._layers, self._sums, strict=True):
            with torch.autocast(sums[0].device.type, enabled=False):
                overlaps = [_renew_side(state, side, total) for side, total in zip(SIDES, sums, strict=True)]
                state["stretch"] = rotate(state["stretch"], *overlaps).contiguous()


def _renew_side(state: State, side: str, seen: Tensor) -> Tensor:
    """Returns the squared cosines between the old directions and the new."""
    tiny, dtype = torch.finfo(seen.dtype).tiny, state["signs"].dtype
    seen = (seen / seen.diagonal(dim1=2, dim2=3).sum().clamp(min=tiny)).nan_to_num(0, 0, 0)
    covariance = state[f"{side}_covariance"]
    covariance = state[f"{side}_covariance"] = (
        covariance.lerp(seen, 1 - _COVARIANCE_DECAY) if covariance.any() else seen
    )

    # A feature in far larger units would otherwise take part in every direction's sign.
    variances = covariance.diagonal(dim1=2, dim2=3)
    typical = variances[variances > 0].quantile(_TYPICAL) if variances.any() else 1.0
    scales = (typical / variances).clamp(max=1).sqrt()
    values, vectors = decompose((covariance * scales[..., None] * scales[:, :, None])[0])

    old = state[f"{side}_basis"] / state[f"{side}_scales"][..., None]
    if not (values.isfinite().all() and values.any()):
        return (old.mT @ old).square()
    values, vectors, scales = values.clamp(min=0), vectors.to(dtype)[None], scales.to(dtype)
    state[f"{side}_values"] = (values / values.mean() + _DAMPING).to(dtype)[None]
    state[f"{side}_basis"], state[f"{side}_scales"] = (scales[..., None] * vectors).contiguous(), scales
    return (old.mT @ vectors).square()
