"""Sends DDP's buckets while the backward pass goes on."""

from collections.abc import Callable
from typing import Generic, TypeVar

import torch.distributed as dist
from torch import Tensor
from torch.futures import Future

from signsvrg.exchange.comm.pending import Pending

Sent = TypeVar("Sent", bound=Pending)


def promise(bucket: dist.GradBucket) -> Future[Tensor]:
    """DDP waits for no bucket before it has handed over the last, so a hook may settle them all then."""
    device = bucket.buffer().device
    return Future(devices=None if device.type == "cpu" else [device])


class BucketQueue(Generic[Sent]):
    """Every collective starts here and none in a callback, so all ranks start them in one order."""

    def __init__(self, settle: Callable[[list[Sent]], list[Tensor]]) -> None:
        self._settle = settle
        self._under_way: list[tuple[Sent, Future[Tensor]]] = []

    def add(self, bucket: dist.GradBucket, pending: Sent) -> Future[Tensor]:
        if bucket.index() == 0:
            self._under_way.clear()  # of a backward that raised
        for earlier, _ in self._under_way:
            earlier.advance()
        self._under_way.append((pending, result := promise(bucket)))
        if bucket.is_last():
            under_way, self._under_way = self._under_way, []
            sent = [each for each, _ in under_way]
            for each in sent * 2:  # no bucket has more stages left, and all should travel before any is waited for
                each.advance()
            for (_, future), mean in zip(under_way, self._settle(sent), strict=True):
                future.set_result(mean)
        return result
