"""One call that takes a model to the minimum of its loss."""

import sys
from collections.abc import Callable, Iterable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from tqdm.auto import tqdm

from signsvrg.optim.convergence import SolverResult
from signsvrg.optim.solver import SignSVRGSolver
from signsvrg.svrg.reducer import VarianceReducer


def minimize(
    model: nn.Module,
    loss_fn: Callable[[Any], Tensor | None],
    loader: Iterable,
    *,
    tol: float | None = None,
    max_passes: float = 1000,
    count_samples: Callable[[Any], int] | None = None,
    progress_bar: bool = True,
) -> SolverResult:
    """Minimizes the mean of `loss_fn` over the data with `SignSVRGSolver`, and leaves the best weights in the model.

        >>> x, model = torch.randn(256, 3), nn.Linear(3, 1)
        >>> error = lambda batch: (model(batch) - batch.sum(dim=1, keepdim=True)).square().mean()
        >>> minimize(model, error, x.split(16), progress_bar=False).converged
        True

    It starts from the model's weights, so a second call with a slightly changed loss needs fewer passes. The result
    has `converged`, `message`, `loss`, `gradient_norm`, `passes` and `history`.

    Args:
        model: the module, or under DDP its `DistributedDataParallel` wrapper. Its trainable parameters are fitted.
        loss_fn: returns a batch's mean loss, with any penalty added. It moves the batch to the device itself, and must
            draw no random numbers.
        loader: a DataLoader or a list of batches, which under DDP is this rank's share. It is read once, so any
            augmentation is drawn once. Thirty batches or more serve best.
        tol: it has converged once the exact gradient's norm is at most this, and the weights have settled. The default
            is 1e-7, or as near to that as rounding allows. With 0 it runs on until `max_passes`.
        max_passes: the most gradient evaluations that it may spend, in passes over the data.
        count_samples: a function from a batch to its weight in the mean. It is needed only where the loader does not
            collate and the batch's tensors differ in length.
        progress_bar: show the passes, the loss and the gradient's norm as it goes.
    """
    solver = SignSVRGSolver(model, tol=tol, max_passes=max_passes)
    reducer = VarianceReducer(model, solver, loss_fn, loader, count_samples=count_samples, progress_bar=False)
    is_silent = not progress_bar or (dist.is_available() and dist.is_initialized() and dist.get_rank() > 0)
    layout = "Minimizing: {n:.0f} passes in {elapsed}{postfix}"
    with tqdm(bar_format=layout, disable=is_silent, file=sys.stdout) as bar, torch.enable_grad():
        try:
            while not solver.finished:
                snapshots = reducer.snapshots
                reducer.backward(None)  # under the solver it takes its own batches
                solver.step()
                if reducer.snapshots > snapshots and not is_silent:
                    reached = solver.result
                    bar.n = reached.passes
                    bar.set_postfix_str(f"loss {reached.loss:.8g}, gradient norm {reached.gradient_norm:.1e}")
        finally:  # an interrupted run too leaves its best weights
            solver.put_back_best()
            solver.zero_grad()
    return solver.result
