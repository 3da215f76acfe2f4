"""The outer step, on the global parameters θ, with Δ the islands' mean pseudo-gradient.

    m ← β·m + Δ;    θ ← θ + outer_lr·(Δ + β·m)

With `orthogonalize`, the singular values of each hidden matrix's Δ are first made nearly equal, as in IsoLoCo
(arXiv:2607.03011).
"""

from collections.abc import Collection, Mapping, Sequence

import torch
from torch import Tensor, nn

from signsvrg.codecs.base import Vector
from signsvrg.comm.fsdp import local, shard_of, whole_on
from signsvrg.comm.settings import Settings
from signsvrg.comm.topology import Topology
from signsvrg.optim.hidden import Matrices, find_hidden

_STEPS, _POLYNOMIAL = 5, (3.4445, -4.775, 2.0315)  # Muon's Newton-Schulz iteration (Jordan et al., 2024)


class OuterOptimizer:
    def __init__(self, model: nn.Module, parameters: Sequence[Tensor], topology: Topology, settings: Settings) -> None:
        self._model, self._parameters, self._topology = model, parameters, topology
        self.home = torch.device("cpu") if settings.offload else topology.device
        self.weights = self.current()
        # In half precision, or in host memory, a vector of ours cannot stand in for the model's own weights.
        self.holds_weights_exactly = not settings.offload and all(
            p.dtype is self.weights.whole.dtype for p in parameters
        )
        self.use(settings)

    def use(self, settings: Settings) -> None:
        """Takes its step by these settings, from a momentum of zero."""
        self._settings, self._hidden = (
            settings,
            {} if settings.orthogonalize == "auto" else find_hidden(self._model, settings.orthogonalize),
        )
        self.momentum = Vector(self._parameters, self.home) if settings.outer_momentum else None

    def state(self) -> list[Tensor]:
        """What all islands have to hold alike."""
        return [part for vector in (self.weights, self.momentum) if vector for part in vector.parts]

    def current(self) -> Vector:
        """This rank's weights, where the global ones are kept."""
        return Vector(self._parameters, self.home).fill_(self._parameters)

    def pseudo_gradient(self, own: Vector) -> Vector:
        """On the device. It may overwrite `own`."""
        # Rounded as the weights were when they set out, or in half precision the rounding would count as training.
        starts = [part.to(p.dtype) for part, p in zip(self.weights.parts, self._parameters, strict=True)]
        torch._foreach_sub_(own.parts, starts)
        return own.to(self._topology.device)

    def step(self, mean: Vector, stepped: Collection[Tensor]) -> None:
        """It overwrites `mean`. What no optimizer has `stepped`, such as a teacher, simply moves by its mean."""
        pairs = zip(mean.parts, self._parameters, strict=True)
        if hidden := [(part, p) for part, p in pairs if p in self._hidden and p in stepped]:
            orthogonalize_([part for part, _ in hidden], [p for _, p in hidden], self._hidden, self._topology)
        step = mean.to(self.home)
        followers = {i: step.parts[i].clone() for i, p in enumerate(self._parameters) if p not in stepped}
        if self.momentum:
            beta = self._settings.outer_momentum
            step.whole.add_(self.momentum.whole.mul_(beta).add_(step.whole), alpha=beta)
        step.whole.mul_(self._settings.outer_lr)
        for index, plain in followers.items():
            step.parts[index].copy_(plain)
        step.whole.add_(self.weights.whole)
        self.weights = step

    def preview(self) -> "OuterOptimizer":
        """A copy whose steps leave this one as it is."""
        twin = object.__new__(OuterOptimizer)
        vars(twin).update(vars(self), momentum=self.momentum and self.momentum.clone())
        return twin

    def restart(self, index: int, value: Tensor) -> None:
        """The parameter has been given a new value. Where that differs, the old momentum would lead away from it."""
        value = value.to(self.home)
        if self.momentum:
            self.momentum.parts[index].mul_(self.weights.parts[index].to(value.dtype) == value)
        self.weights.parts[index].copy_(value)


def orthogonalized(matrix: Tensor) -> Tensor:
    """Its projection on a nearly orthogonal matrix with its singular vectors. That never lengthens it, or adds rank."""
    wide = matrix.T if len(matrix) > matrix.shape[1] else matrix
    tiny = torch.finfo(matrix.dtype).tiny
    x = wide / wide.abs().amax().clamp(min=tiny)  # so that the squares cannot underflow
    x = x / x.norm().clamp(min=tiny)
    a, b, c = _POLYNOMIAL
    with torch.autocast(x.device.type, enabled=False):
        for _ in range(_STEPS):
            gram = x @ x.T
            x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    x = x * ((x * wide).sum() / x.square().sum().clamp(min=tiny))
    return x if wide is matrix else x.T


def _each_orthogonalized(tensor: Tensor, shape: Matrices) -> Tensor:
    return torch.stack([orthogonalized(matrix) for matrix in tensor.reshape(shape)]).view(tensor.shape)


def orthogonalize_(
    parts: Sequence[Tensor], parameters: Sequence[Tensor], shapes: Mapping[Tensor, Matrices], topology: Topology
) -> None:
    """An island's ranks take the matrices in turn, from the largest down. `parts` are shaped like the local shards."""
    link = topology.shards or topology.inner
    order = sorted(zip(parts, parameters, strict=True), key=lambda pair: -pair[1].numel())
    if topology.shards is None:
        for part, parameter in order[link.rank :: link.size]:
            part.copy_(_each_orthogonalized(part, shapes[parameter]))
        for member in range(link.size):
            link.broadcast_([part for part, _ in order[member :: link.size]], member)
        return
    for first in range(0, len(order), link.size):
        batch = order[first : first + link.size]
        wholes = [whole_on(part, parameter) for part, parameter in batch]
        if link.rank < len(batch):
            wholes[link.rank] = _each_orthogonalized(wholes[link.rank], shapes[batch[link.rank][1]])
        for member, ((part, parameter), whole) in enumerate(zip(batch, wholes, strict=True)):
            part.copy_(local(shard_of(whole, parameter, member)))
