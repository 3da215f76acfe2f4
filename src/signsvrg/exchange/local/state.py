"""What a rank of local steps stores."""

from typing import Any

from torch import Tensor
from torch.optim import Optimizer
from torch.utils._pytree import tree_map_only

from signsvrg.exchange.local.rounds import Rounds

FORMAT_VERSION = 1


def own_state(rounds: Rounds, optimizer: Optimizer) -> dict[str, Any]:
    """Each rank's optimizer has moments of its own."""
    moments = tree_map_only(Tensor, lambda tensor: tensor.detach().to("cpu", copy=True), optimizer.state_dict())
    return {**rounds.own_state(), "optimizer": moments}
