"""Loss, accuracy and gradient norms over a whole data set. None of this counts as training cost."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import Tensor, nn
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.fsdp import fully_shard
from torch.optim import Optimizer

from signsvrg.bench.feed import Feed
from signsvrg.bench.steering import evaluated
from signsvrg.bench.task import Samples, Task
from signsvrg.comm.fsdp import fsdp_modules, reshard
from signsvrg.comm.topology import Topology, own_group
from signsvrg.norms import gradient_norms, summing_dtype
from signsvrg.optim.inspection import with_inner

_ADDS_DECAY = (torch.optim.SGD, torch.optim.Adam, torch.optim.Adagrad, torch.optim.RMSprop, torch.optim.ASGD)

# A benchmark's network under FSDP2.


def shard_network(network: nn.Module, mesh: DeviceMesh) -> None:
    """Each block of a stack is gathered by itself, and the rest at once."""
    if fsdp_modules(network):
        return
    stacks = [module for module in network.modules() if isinstance(module, nn.Sequential | nn.ModuleList)]
    for block in (block for stack in reversed(stacks) for block in stack):
        is_container = isinstance(block, nn.ModuleList | nn.ModuleDict)
        if not is_container and any(block.children()) and any(p.dim() > 1 for p in block.parameters()):
            fully_shard(block, mesh=mesh)
    fully_shard(network, mesh=mesh)


@contextmanager
def island_gradient(trainer: Trainer, totals: dict[Tensor, Tensor]) -> Iterator[Callable[[], None]]:
    """Yields the function to call after each backward pass. Afterwards `totals` has the sum of the island's means.

    FSDP has no `autograd.grad`, and `.grad` may have too few digits for a long sum.
    """
    model = trainer.lightning_module
    reshard(model)
    parameters: list[Any] = [parameter for parameter in model.parameters() if parameter.requires_grad]
    sums: dict[Tensor, Any] = {}

    def collect() -> None:
        for parameter in parameters:
            if parameter.grad is not None:
                term = parameter.grad.to(summing_dtype(parameter))
                sums[parameter], parameter.grad = sums[parameter] + term if parameter in sums else term, None

    model.zero_grad()
    with trainer.strategy.block_backward_sync():  # type: ignore[attr-defined]
        yield collect
    totals |= {parameter: total.full_tensor() for parameter, total in sums.items()}


# Loss, accuracy and gradient norms over a whole data set. None of this counts as training cost.


class Scores:
    def __init__(self, task: Task) -> None:
        self._task = task
        self._sums: list[Tensor] = []

    def add(self, outputs: Tensor, targets: Tensor) -> None:
        outputs, count = outputs.detach().to(summing_dtype(outputs)), len(targets)
        loss, correct = self._task.loss(outputs, targets) * count, self._task.correct(outputs, targets)
        samples, zero = torch.full_like(loss, count), torch.zeros_like(loss)
        judged = (zero, zero) if correct is None else (correct.to(loss), samples)
        self._sums.append(torch.stack([loss, samples, *judged]))

    def of_all_ranks(self, trainer: Trainer, prefix: str) -> dict[str, float]:
        sums = torch.stack(self._sums).cpu().double().sum(dim=0) if self._sums else torch.zeros(4).double()
        if trainer.world_size > 1:
            sums = summed_over_ranks(trainer, sums)
        pairs = zip(("loss", "accuracy"), sums.view(2, 2).tolist(), strict=True)
        return {f"{prefix}_{name}": total / count for name, (total, count) in pairs if count}


def measure(
    trainer: Trainer,
    feed: Feed,
    samples: Samples,
    prefix: str,
    penalties: Callable[[], dict[Tensor, float]] | None = None,
    views: bool = False,
) -> dict[str, float]:
    """In evaluation mode and at the weights' own precision. With `views`, under test-time augmentation.

    The loss is against the true labels. With `penalties` it also gives the objective, whose labels may be smoothed, and
    the norms of its gradient.
    """
    model, device, gradient = trainer.lightning_module, trainer.strategy.root_device, penalties is not None
    sharded = model.device_mesh is not None
    parameters = [p for p in model.parameters() if p.requires_grad] if gradient and not sharded else []
    totals: dict[Tensor, Tensor] = {p: torch.zeros_like(p, dtype=summing_dtype(p)) for p in parameters}
    scores, losses = Scores(feed.task), []
    collecting = island_gradient(trainer, totals) if gradient and sharded else nullcontext(tuple)
    with evaluated(trainer):
        with torch.set_grad_enabled(gradient), collecting as collect:
            for values, labels in feed.share_of(samples, gradient):
                inputs, targets = feed.prepare((values.to(device), labels.to(device)))
                if views:
                    outputs = torch.stack([share * model(view) for share, view in feed.task.views(inputs)]).sum(dim=0)
                else:
                    outputs = model(inputs)
                scores.add(outputs, targets)
                if not gradient:
                    continue
                loss = feed.objective(outputs.to(summing_dtype(outputs)), targets) * len(targets) / len(samples)
                losses.append(loss.detach())
                if parameters:
                    parts = torch.autograd.grad(loss, parameters, materialize_grads=True)
                    torch._foreach_add_(list(totals.values()), parts)
                else:
                    loss.backward()
                    collect()
        figures = scores.of_all_ranks(trainer, prefix)
        if penalties:
            own_loss = math.fsum(torch.stack(losses).tolist()) if losses else 0.0
            figures |= objective_figures(trainer, own_loss, totals, penalties())
    return figures


@torch.no_grad()
def objective_figures(
    trainer: Trainer, loss: float, gradient: dict[Tensor, Tensor], penalties: dict[Tensor, float]
) -> dict[str, float]:
    """From this rank's share of the mean loss and of its gradient, both without any penalty."""
    if trainer.world_size > 1:
        loss = float(summed_over_ranks(trainer, torch.tensor(loss, dtype=torch.float64)))
    totals, decays = _summed(trainer, list(gradient.values())), _coupled_decays(trainer.optimizers[0])
    for parameter, total in zip(gradient, totals, strict=True):
        if strength := penalties.get(parameter, 0) + decays.get(parameter, 0):
            weight = getattr(parameter, "full_tensor", parameter.detach)()
            total.add_(weight, alpha=strength)
            loss += strength / 2 * float(weight.cpu().double().square().sum())
    return {"objective_value": loss} | gradient_norms(totals)


def _coupled_decays(optimizer: Optimizer) -> dict[Tensor, float]:
    """Weight decay that is added to the gradient is an ℓ2 penalty. A decoupled one belongs to no objective."""
    groups = (group for each in with_inner(optimizer) if type(each) in _ADDS_DECAY for group in each.param_groups)
    return {p: g["weight_decay"] for g in groups if not g.get("decoupled_weight_decay") for p in g["params"]}


def _summed(trainer: Trainer, totals: list[Tensor]) -> list[Tensor]:
    topology = getattr(trainer.strategy, "topology", None)
    if topology is None or topology.inner.size == 1:
        return [trainer.strategy.reduce(total, reduce_op="sum") for total in totals]
    topology.world.uncounted().sum_(totals)  # it crosses the link once
    return totals


def summed_over_ranks(trainer: Trainer, figures: Tensor) -> Tensor:
    """For a row of the log. Under local steps it has a group of its own, so as not to queue behind a message."""
    strategy, group = trainer.strategy, None
    if getattr(strategy, "sync_every", 1) > 1:
        group = own_group((tuple(range(trainer.world_size)),), strategy.root_device)
    return strategy.reduce(figures.to(strategy.root_device), group, reduce_op="sum")


def link_costs(trainer: Trainer, seconds_waited: float) -> dict[str, float | None]:
    """The busiest rank's bits, what an island has put on the link, and the ranks' mean wait."""
    topology: Topology | None = getattr(trainer.strategy, "topology", None)
    if topology is None:
        return dict.fromkeys(
            ("bits_sent", "link_bits_sent", "link_wait_seconds"), None if trainer.world_size > 1 else 0
        )
    rows = torch.zeros(trainer.world_size, 3, dtype=torch.int64, device="cpu")
    rows[trainer.global_rank] = torch.tensor([*topology.traffic.counts().values(), round(1e6 * seconds_waited)])
    bits, link_bits, waited = summed_over_ranks(trainer, rows).T.tolist()
    islands = len(topology.islands)
    return {
        "bits_sent": max(bits),
        "link_bits_sent": sum(link_bits) // islands,
        "link_wait_seconds": sum(waited) / 1e6 / len(waited),
    }
