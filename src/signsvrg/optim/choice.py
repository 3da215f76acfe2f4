"""Turns EigenSign's `rotate` into a shape for each parameter, however and whenever the parameters are given to it."""

from collections.abc import Mapping
from typing import Any, Literal

from torch import Tensor, nn
from torch.optim import Optimizer

from signsvrg.optim.hidden import (
    Finding,
    Matrices,
    Selector,
    given_shapes,
    has_replicas,
    is_selected,
    models_of,
    survey,
    unwrapped_name,
)
from signsvrg.optim.inspection import optimizer_names

Rotate = bool | Literal["all"] | Selector | Mapping[str, tuple[int, int, int]]


def require_rotate(select: Any) -> None:
    if not (isinstance(select, bool | Mapping) or callable(select) or select == "all"):
        raise ValueError(
            f"Invalid rotate: {select!r}. Use True, False, 'all', a function of a name and a tensor, or a dict from "
            "names to (matrices, rows, columns)."
        )


class Choice:
    """It surveys the model once, and again only for a parameter that is new to it, or has another size."""

    def __init__(self, model: nn.Module | None) -> None:
        self._model, self._is_replica = model, False
        self._findings: dict[Tensor, Finding] = {}
        self._given: tuple[object, dict[Tensor, Matrices]] = (None, {})  # the last dict of shapes, by parameter

    def name_of(self, parameter: Tensor) -> str | None:
        return found.name if (found := self._findings.get(parameter)) else None

    def shape_of(self, parameter: Tensor, select: Rotate, optimizer: Optimizer) -> Matrices | None:
        if (found := self._findings.get(parameter)) is None or found.size != parameter.shape:
            self._survey(optimizer)
            found = self._findings[parameter]
        if isinstance(select, Mapping):
            if self._given[0] is not select:
                named = {each.name: p for p, each in self._findings.items()}
                shapes = {unwrapped_name(name, self._is_replica): shape for name, shape in select.items()}
                self._given = select, given_shapes(named, shapes)
            return self._given[1].get(parameter)
        return found.shape if found.shape and (select == "all" or is_selected(parameter, found, select)) else None

    def _survey(self, optimizer: Optimizer) -> None:
        names, has_names = optimizer_names(optimizer), "param_names" in optimizer.param_groups[0]
        is_whole = self._model is not None and set(self._model.parameters()).issuperset(names)
        models = [self._model] if self._model is not None else []
        models += [] if is_whole else models_of(names)
        self._is_replica = any(has_replicas(model.modules()) for model in models)
        findings: dict[Tensor, Finding] = {}
        for model in reversed(models):
            findings |= survey(model)
        # Of tensors that no module holds, only their names can tell an embedding or a head.
        for parameter, found in survey({name: p for p, name in names.items() if p not in findings}).items():
            findings[parameter] = found._replace(is_outer=found.is_outer and has_names)
        for parameter in names.keys() & findings.keys() if has_names and not is_whole else ():
            findings[parameter] = findings[parameter]._replace(name=unwrapped_name(names[parameter], self._is_replica))
        self._findings, self._given = findings, (None, {})
