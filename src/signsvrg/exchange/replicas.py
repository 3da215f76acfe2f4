"""Keeps the copies of a model together where DDP does not."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from signsvrg.exchange.link import Link

STATISTICS = ("running_mean", "running_var")


def start_alike(model: nn.Module, link: Link) -> None:
    """Not counted, just as DDP's own first broadcast is not."""
    link.uncounted().broadcast_([*model.parameters(), *model.buffers()])


def align_buffers(buffers: Mapping[str, Tensor], link: Link, average_statistics: bool) -> None:
    """Running statistics may become the ranks' mean. All other buffers become the first rank's."""
    averaged = STATISTICS if average_statistics else ()
    if statistics := [buffer for name, buffer in buffers.items() if name.endswith(averaged)]:
        # In float64, so that the mean of equal values is that value.
        joined = torch.cat([each.reshape(-1) for each in statistics])
        means = link.sum_vector_(joined.to(link.device, torch.float64)).div_(link.size).to(joined.device)
        parts = zip(means.split([each.numel() for each in statistics]), statistics, strict=True)
        torch._foreach_copy_(statistics, [part.view(each.shape) for part, each in parts])
    link.broadcast_([buffer for name, buffer in buffers.items() if not name.endswith(averaged)])
