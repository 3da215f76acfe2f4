"""What can be read off any PyTorch optimizer: its parameters, their names, and the optimizers that it wraps."""

from torch import Tensor
from torch.optim import Optimizer

_FRAMEWORKS = ("accelerate", "lightning", "lightning_fabric", "abc")  # the last for classes that they make as they run


def parameters_of(*optimizers: Optimizer) -> list[Tensor]:
    """Each once, in the order of the groups."""
    return list(dict.fromkeys(p for each in optimizers for group in each.param_groups for p in group["params"]))


def optimizer_names(optimizer: Optimizer) -> dict[Tensor, str]:
    """The best name that the optimizer alone knows for each of its parameters."""
    return {
        parameter: group["param_names"][index]
        if "param_names" in group
        else f"parameter {index} of group {number}, with shape {tuple(parameter.shape)}"
        for number, group in enumerate(optimizer.param_groups)
        for index, parameter in enumerate(group["params"])
    }


def wrapped_by(optimizer: Optimizer) -> list[Optimizer]:
    """The optimizers among its attributes."""
    return [value for value in vars(optimizer).values() if isinstance(value, Optimizer) and value is not optimizer]


def with_inner(optimizer: Optimizer) -> list[Optimizer]:
    """Itself, and at any depth those that it wraps or holds in a list."""
    found = [optimizer]
    for each in found:
        listed = (item for value in vars(each).values() if type(value) is list for item in value)
        found += [one for one in (*wrapped_by(each), *listed) if isinstance(one, Optimizer) and one not in found]
    return found


def unwrapped(optimizer: Optimizer) -> Optimizer:
    """What accelerate, Fabric or Lightning has wrapped. Only its steps are real ones."""
    while type(optimizer).__module__.partition(".")[0] in _FRAMEWORKS and (inner := wrapped_by(optimizer)):
        optimizer = inner[0]
    return optimizer
