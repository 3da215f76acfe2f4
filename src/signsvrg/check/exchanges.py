"""Runs each exchange across the ranks, on a loss whose gradients every rank can work out for all."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from signsvrg.check.kernels import Trial
from signsvrg.exchange.base import Exchange, ExchangeOptions
from signsvrg.exchange.catalog import EXCHANGES
from signsvrg.exchange.comm.link import Link
from signsvrg.exchange.local.exchange import LocalExchange
from signsvrg.exchange.local.options import LocalOptions
from signsvrg.optim.error_feedback import EFSignSGD
from signsvrg.optim.partner import partner
from signsvrg.optim.sign_sgd import SignSGD

_SHAPE, _STEPS, _OPTIONS = (300, 40), 32, ExchangeOptions(powersgd_rank=4)
# How far the sum of the steps may be off, relative to its length. Feedback still owes a step or two at the end.
_EXACT, _ROUNDED, _FED_BACK = 1e-5, 1e-2, 0.25


class Slope(nn.Module):
    def __init__(self, gradient: Tensor) -> None:
        super().__init__()
        self.weights, self._gradient = nn.Parameter(torch.zeros_like(gradient)), gradient

    def forward(self, scale: float) -> Tensor:
        return (self.weights * self._gradient).sum() * scale


def _gradient(rank: int) -> Tensor:
    """What the ranks share has a low rank, so that PowerSGD can follow it too."""
    shared, own = (torch.Generator().manual_seed(seed) for seed in (0, rank + 1))
    direction = torch.outer(*(torch.randn(side, generator=shared) for side in _SHAPE))
    return direction + 0.1 * torch.randn(_SHAPE, generator=own)


def stepping(exchange: Exchange, slope: Slope, kind: type = torch.optim.SGD) -> partial:
    """A function that takes one step."""
    model = DistributedDataParallel(slope, gradient_as_bucket_view=True) if exchange.uses_ddp else slope
    optimizer = kind(slope.parameters(), lr=1.0)
    exchange.attach(model, None)
    exchange.serve(optimizer)
    partner(optimizer).join({}, exchange.comm.link)

    def step() -> None:
        optimizer.zero_grad()
        model(1.0).backward()
        optimizer.step()

    return partial(exchange.step, optimizer, step)


def named(name: str, link: Link) -> Exchange:
    return EXCHANGES[name](link.uncounted(), _OPTIONS)


def _try(exchange: Exchange, kind: type, expected: Tensor, tolerance: float) -> None:
    link = exchange.comm.link
    slope = Slope(_gradient(link.rank).to(link.device))
    step = stepping(exchange, slope, kind)
    for _ in range(_STEPS):
        step()
    weights = link.all_gather(slope.weights.detach())().cpu()
    if not (weights == weights[0]).all():
        raise RuntimeError("the ranks ended with different weights")
    gap = float((weights[0] / -_STEPS - expected).where(expected.isfinite(), 0).norm() / expected.nan_to_num().norm())
    if not gap <= tolerance:
        raise RuntimeError(f"the weights are off by {gap:.2g} of their move, and {tolerance} is allowed")


def exchange_trials(link: Link) -> Iterator[Trial]:
    mean = signs = torch.zeros(_SHAPE)
    for gradient in map(_gradient, range(link.size)):
        mean, signs = mean + gradient / link.size, signs + gradient.sign()
    for name, tolerance in {"allreduce": _EXACT, "fp16": _ROUNDED, "onebit": _FED_BACK, "powersgd": _FED_BACK}.items():
        yield f"exchange={name}", partial(_try, named(name, link), torch.optim.SGD, mean, tolerance)
    yield "exchange=mean", partial(_try, named("mean", link), SignSGD, signs / link.size, _EXACT)
    yield "exchange=mean with error feedback", partial(_try, named("mean", link), EFSignSGD, mean, 2 * _FED_BACK)
    majority = signs.sign().where(signs != 0, torch.nan)  # a tie is a coin's
    yield "exchange=vote", partial(_try, named("vote", link), SignSGD, majority, _EXACT)
    for name, tolerance in {"allreduce": _EXACT, "onebit": _FED_BACK}.items():
        local = LocalExchange(link.uncounted(), _OPTIONS, LocalOptions(2, name, True, 1.0, 0.0))
        yield f"exchange={name} sync_every=2 correct_drift=true", partial(_try, local, torch.optim.SGD, mean, tolerance)
