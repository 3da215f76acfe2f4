"""The baselines that take code of ours: Muon with AdamW, and MARS."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.overrides import TorchFunctionMode
from typing_extensions import override

from signsvrg import ReducedOptimizer, ReducedStep
from signsvrg.bench import UsageError
from signsvrg.optim.hidden import Matrices, as_matrices

# Lets a configuration name several optimizers where Lightning's automatic optimization takes one.


class Joined(Optimizer):
    """Optimizers for different parameters as one, such as Muon for the matrices and AdamW for the rest."""

    def __init__(self, parts: Sequence[Optimizer]) -> None:
        self._parts = list(parts)
        super().__init__([group for part in parts for group in part.param_groups], {})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        for part in self._parts:
            part.step()
        return loss

    def state_dict(self) -> dict[str, Any]:
        return {"parts": [part.state_dict() for part in self._parts]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        for part, state in zip(self._parts, state_dict["parts"], strict=True):
            part.load_state_dict(state)
        self.param_groups = [group for part in self._parts for group in part.param_groups]


# PyTorch's Muon as a baseline at its best: on convolutions and stacked experts too, and quick on any CPU.


class _WideProducts(TorchFunctionMode):
    """bfloat16 products add up in float32 anyway, but a CPU without instructions for them takes many times as long."""

    def __torch_function__(self, function: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        if function in (torch.addmm, Tensor.matmul) and args[0].is_cpu and args[0].dtype is torch.bfloat16:
            return function(*(each.float() for each in args), **kwargs or {}).bfloat16()
        return function(*args, **kwargs or {})


def _each_matrix(tensor: Tensor, shape: Matrices) -> list[Tensor]:
    return list(tensor.reshape(shape)) if shape.count > 1 else [tensor.flatten(1)]


class Muon(Optimizer):
    """Hands `torch.optim.Muon`, which takes only plain matrices, each matrix of a parameter by itself."""

    def __init__(self, params: Iterable[Any], shapes: Mapping[Tensor, Matrices], **settings: Any) -> None:
        self._shapes = shapes
        self._torch = torch.optim.Muon([torch.zeros(2, 2)], **settings, adjust_lr_fn="match_rms_adamw")
        super().__init__(params, self._torch.defaults)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            parameters = [parameter for parameter in group["params"] if parameter.grad is not None]
            split = [self._split(parameter) for parameter in parameters]
            self._torch.param_groups = [group | {"params": [matrix for matrices in split for matrix in matrices]}]
            with _WideProducts():
                self._torch.step()
            self._torch.state.clear()
            for parameter, matrices in zip(parameters, split, strict=True):
                if matrices[0] is not parameter and not parameter.is_contiguous():  # then they were copies
                    parameter.copy_(torch.stack(matrices).view(parameter.shape))
        return loss

    def _split(self, parameter: Any) -> list[Tensor]:
        """Its matrices, each with its gradient, and with its momentum in the state of PyTorch's optimizer."""
        shape, state = self._shapes[parameter], self.state[parameter]
        if parameter.dim() == 2:
            self._torch.state[parameter] = state
            return [parameter]
        if not state:
            state["momentum_buffer"] = torch.zeros_like(parameter).flatten(1)
        momenta = state["momentum_buffer"] = state["momentum_buffer"].contiguous()
        matrices, *rest = (_each_matrix(tensor, shape) for tensor in (parameter.detach(), parameter.grad, momenta))
        for matrix, gradient, momentum in zip(matrices, *rest, strict=True):
            matrix.grad, self._torch.state[matrix] = gradient, {"momentum_buffer": momentum}
        return matrices


class MuonAndAdamW(Joined):
    def __init__(
        self, groups: list[dict[str, Any]], hidden: Mapping[Tensor, Matrices], muon: Mapping, adamw: Mapping
    ) -> None:
        self._groups, self._hidden, self._muon, self._adamw = groups, hidden, muon, adamw
        super().__init__(self._divide(hidden))

    @property
    def rotated(self) -> list[str]:
        """The names of Muon's parameters, as EigenSign tells its own."""
        return [name for group in self._parts[0].param_groups for name in group["param_names"]]

    def _divide(self, hidden: Mapping[Tensor, Matrices]) -> list[Optimizer]:
        def picked(for_muon: bool) -> list[dict[str, Any]]:
            kept = ([pair for pair in group["params"] if (pair[1] in hidden) == for_muon] for group in self._groups)
            return [group | {"params": pairs} for group, pairs in zip(self._groups, kept, strict=True) if pairs]

        if not picked(True):
            raise UsageError("optimizer=muon found no hidden matrix in this model. Use optimizer=adamw.")
        return [Muon(picked(True), hidden, **self._muon), torch.optim.AdamW(picked(False), **self._adamw)]

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """A stored run goes on with the hidden matrices that it began with, whatever would be chosen today."""
        names = {name for group in state_dict["parts"][0]["param_groups"] for name in group["param_names"]}
        stored = [parameter for group in self._groups for name, parameter in group["params"] if name in names]
        self._parts = self._divide({p: self._hidden.get(p) or as_matrices(p) for p in stored})  # type: ignore[misc]
        super().load_state_dict(state_dict)


def muon(
    named: list[Any],
    lr: float,
    momentum: float,
    betas: Sequence[float],
    weight_decay: float,
    hidden: Mapping[Tensor, Matrices],
) -> Optimizer:
    """Muon for the `hidden` matrices, with steps of AdamW's size, and AdamW for the rest."""
    groups = named if isinstance(named[0], dict) else [{"params": named}]
    shared = {"lr": lr, "weight_decay": weight_decay}
    return MuonAndAdamW(groups, hidden, shared | {"momentum": momentum}, shared | {"betas": tuple(betas)})


# MARS as a baseline, written on the library's public names alone.


class MARS(ReducedOptimizer):
    """MARS-AdamW in its exact form (Yuan et al., arXiv:2411.10438), with g̃ at the previous weights.

        c = g + k·(g − g̃),   k = γ·β₁ / (1 − β₁)

    AdamW then takes c, after each tensor of it has been cut back to a norm of at most 1, as in the authors' code.
    Vectors are treated like matrices, as in the paper; that code by default gives them plain AdamW.
    """

    estimator = "recursive"

    def __init__(
        self, params: Iterable[Any], lr: float, betas: Sequence[float], gamma: float, eps: float, weight_decay: float
    ) -> None:
        if not (len(betas) == 2 and all(0 <= beta < 1 for beta in betas) and min(lr, gamma, eps, weight_decay) >= 0):
            raise ValueError("MARS needs two betas from 0 to below 1, and no negative lr, gamma, eps or weight_decay.")
        defaults = {"lr": lr, "betas": tuple(betas), "gamma": gamma, "eps": eps, "weight_decay": weight_decay}
        super().__init__(params, defaults)

    @override
    def coefficients(self, alpha: float) -> tuple[float, float]:
        """Asks for g − α·g̃ with α = k / (1 + k), which is c·(1 − α). So ranks have only one tensor to average."""
        group = self.param_groups[0]
        k = group["gamma"] * group["betas"][0] / (1 - group["betas"][0])
        return k / (1 + k), 0.0

    @override
    def update(self, step: ReducedStep) -> None:
        for group in self.param_groups:
            first, second = group["betas"]
            for parameter in group["params"]:
                if parameter.grad is None:
                    continue
                corrected = parameter.grad / (1 - step.coefficient)
                corrected /= corrected.norm().clamp(min=1)
                if not (state := self.state[parameter]):
                    state.update(steps=0, mean=torch.zeros_like(parameter), square=torch.zeros_like(parameter))
                state["steps"] += 1
                state["mean"].lerp_(corrected, 1 - first)
                state["square"].lerp_(corrected.square_(), 1 - second)
                size = (state["square"] / (1 - second ** state["steps"])).sqrt_().add_(group["eps"])
                parameter.mul_(1 - group["lr"] * group["weight_decay"])
                parameter.addcdiv_(state["mean"], size, value=-group["lr"] / (1 - first ** state["steps"]))
