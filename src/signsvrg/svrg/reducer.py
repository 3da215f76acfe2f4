"""Variance reduction for a plain PyTorch loop."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import torch.distributed as dist
from torch import Tensor, nn
from torch.amp import GradScaler
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer

from signsvrg.comm.link import Link
from signsvrg.optim.inspection import parameters_of
from signsvrg.optim.snapshot import SolverHooks, hooks_of
from signsvrg.svrg.data import Draws, Pass, ReferenceData, columns, reference_data
from signsvrg.svrg.engine import Engine
from signsvrg.svrg.extra_pass import Replica
from signsvrg.svrg.full_pass import tqdm_bar
from signsvrg.svrg.isolation import copy_batch
from signsvrg.svrg.recursive import RecursiveEngine
from signsvrg.svrg.schedule import Coefficient, Estimator, Options, ReferenceBatches, StoreGradients
from signsvrg.svrg.solving import SolverEngine


@dataclass
class _Objective:
    loss_fn: Callable[[Any], Tensor | None]
    open_data: Callable[[], ReferenceData]
    replica: Replica | None
    may_edit_gradients: bool = False

    def __post_init__(self) -> None:
        self.data = self.open_data()

    def afresh(self) -> "_Objective":
        return replace(self)

    def full_pass(self, draw: int, mixes_samples: bool, draws: Draws) -> Pass:
        return self.data.open(draw, mixes_samples, draws)

    def deliver(self, batch: Any) -> Any:
        return batch

    def sizes(self) -> list[int | None]:
        return [self.data.size()]

    def users_objects(self) -> list[Any]:
        return [self.loss_fn, *self.data.users_objects()]

    def pass_loss(self, batch: Any, index: int) -> Tensor | None:
        return self.loss_fn(batch)

    def backward(self, loss: Tensor, parameters: Sequence[Tensor]) -> None:
        loss.backward()

    def quiet(self) -> AbstractContextManager[Any]:
        return self.replica.unsynchronized() if self.replica else nullcontext()


def engine_for(optimizer: Optimizer, options: Options) -> type[Engine]:
    if isinstance(hooks_of(optimizer), SolverHooks):
        return SolverEngine
    return RecursiveEngine if options.estimator == "recursive" else Engine


class VarianceReducer:
    """Gives any optimizer of a plain PyTorch loop a variance-reduced gradient v in `.grad`.

        reducer = VarianceReducer(model, optimizer, loss_fn, loader)
        for batch in loader:
            loss = reducer.backward(batch)  # in place of zero_grad() and loss.backward()
            optimizer.step()

        v = g − α·(g̃ − μ)

    Here g is the batch's gradient, g̃ the same batch's gradient at the snapshot x̃, which is an earlier copy of the
    weights, and μ the whole data set's gradient at x̃.

    Args:
        model: the module, or under DDP its `DistributedDataParallel` wrapper.
        optimizer: any optimizer of that model's parameters.
        loss_fn: returns a batch's mean loss, or None to skip it. It moves the batch to the device itself.
        loader: the data that μ is the mean over. Under DDP, this rank's share of it.
        every_n_steps: take a snapshot at least this often. Without it, `SignSVRG` goes by its radius,
            `AdaptiveSignSVRG` and `EigenSign` get one every 20 steps, and any other optimizer gets one each epoch.
        coefficient: α. 1 is SVRG, and less lets less of a stale snapshot into v (Yin et al., arXiv:2311.05589). "auto"
            measures the α with the least variance, and skips the extra pass while that buys nothing. It is the default,
            except that `SignSVRG`, `SignSVRGSolver` and ranks that exchange signs take 1, and the recursive estimator
            0.9. Or pass a number, or a function from the step's number to one.
        reference_batches: estimate μ from this many random batches on each rank, or with "all" take a full pass. That
            is the default, but `AdaptiveSignSVRG` and `EigenSign` sample 1.6 times the batches between two snapshots.
            With "all" they too go by epochs.
        count_samples: a function from a batch to its weight in μ. It is needed only where the loader does not collate
            and the batch's tensors differ in length.
        scaler: the GradScaler of a float16 run. Put autocast inside `loss_fn`, and call `scaler.step` and
            `scaler.update` as usual.
        progress_bar: show one during each full pass.
        on_mismatch: what to do if the extra pass and the real one disagree at a snapshot. "auto" stops the run if a
            side effect in your step makes it wrong, and warns once if v is only noisier. The others apply to both.
        share_frozen: let the snapshot share the memory of frozen weights until something writes to them, as suits LoRA.
        estimator: "snapshot" is SVRG. "recursive" is STORM, where x̃ and μ are the previous step's weights and v. That
            costs two gradients a sample and no full pass.
        diagnose_every: from step 0 on, every so many steps, take two passes over the data to add `variance_ratio`,
            `sign_agreement` and the true gradient's norms to `metrics()`. The run does not change.
        store_gradients: "auto" keeps up to 1 GiB of the full pass's gradients, where training gets the same batches and
            draws no random numbers. Such a step costs one gradient and not two. Or pass a budget in bytes, or False.
    """

    def __init__(
        self,
        model: nn.Module,
        optimizer: Optimizer,
        loss_fn: Callable[[Any], Tensor | None],
        loader: Iterable,
        *,
        every_n_steps: int | None = None,
        coefficient: Coefficient | None = None,
        reference_batches: ReferenceBatches | None = None,
        count_samples: Callable[[Any], int] | None = None,
        scaler: GradScaler | None = None,
        progress_bar: bool = True,
        on_mismatch: Literal["auto", "warn", "error", "ignore"] = "auto",
        share_frozen: bool = False,
        estimator: Estimator = "snapshot",
        diagnose_every: int | None = None,
        store_gradients: StoreGradients = "auto",
    ) -> None:
        options = Options(
            every_n_steps,
            coefficient,
            reference_batches,
            count_samples,
            on_mismatch,
            share_frozen,
            estimator,
            diagnose_every,
            store_gradients,
        )
        link = replica = None
        wrapper = next((m for m in model.modules() if isinstance(m, DistributedDataParallel)), None)
        if wrapper is not None:
            link = Link(wrapper.device, wrapper.process_group)
            replica = Replica(wrapper, link)
        elif dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1:
            raise ValueError(
                "In a distributed job, give VarianceReducer the DistributedDataParallel wrapper and not the module "
                "inside it, or each rank would get a μ of its own. FSDP and DeepSpeed are not supported."
            )
        objective = _Objective(loss_fn, partial(reference_data, loader, count_samples), replica)
        self._engine = engine_for(optimizer, options)(
            model, objective, options, link, replica, tqdm_bar if progress_bar else None
        )
        self._engine.use_optimizer(optimizer)
        self._optimizer, self._loss_fn, self._scaler = optimizer, loss_fn, scaler

    @property
    def snapshots(self) -> int:
        """How many snapshots have been taken with a pass for μ."""
        return self._engine.snapshots

    @property
    def gradient_evaluations(self) -> int:
        """Samples that have been through a backward pass, on all ranks, snapshot work included."""
        return self._engine.gradient_evaluations

    def metrics(self) -> dict[str, float]:
        """The costs so far and the latest step's figures, as in `SVRGCallback.metrics`. Call it after the step."""
        return self._engine.metrics()

    def backward(self, batch: Any, *, weight: float = 1.0, accumulate: bool = False) -> Tensor | None:
        """Takes a snapshot if one is due, sets `.grad` to weight·v, and returns the loss at the current weights.

        To accumulate n batches, call `backward(batch, weight=1 / n, accumulate=i > 0)` for the i-th. `AdaptiveSignSVRG`
        and `EigenSign` then want `reference_batches=32 * n`.

        Args:
            batch: as the loader gave it. `SignSVRGSolver` gets one of its fixed batches in its place, and once it has
                finished, nothing is evaluated and None is returned.
            weight: the factor on this batch's gradient.
            accumulate: add to `.grad`, since the batch belongs to the same step as the one before it.
        """
        batch = self._engine.receive(batch)
        _require_raw(batch, self._optimizer)
        engine, kept = self._engine, batch

        def loss_of_copy() -> Tensor | None:
            return self._loss_fn(copy_batch(kept))

        loss_scale = self._scaler.get_scale() if self._scaler else 1.0
        if not accumulate or not engine.has_snapshot:
            self._optimizer.zero_grad()
            epoch = engine.batches // length if (length := engine.schedule.epoch_length) else 0
            engine.begin_step(epoch, loss_scale, weight, loss_of_copy)
        if engine.finished:
            engine.before_step()
            return None
        kept = copy_batch(batch) if engine.keeps_batches else batch
        engine.snapshot_pass(batch, loss_of_copy, weight * loss_scale)
        loss = self._loss_fn(batch)
        if loss is None:
            engine.before_step()
            return None
        engine.before_backward()
        (self._scaler.scale(loss * weight) if self._scaler else loss * weight).backward()
        engine.after_backward()
        # A sign step looks for itself, which on a GPU spares a second wait.
        step_looks = not loss.is_cpu and hooks_of(self._optimizer).finds_non_finite
        if not (step_looks or (self._scaler and self._scaler.is_enabled())):
            engine.require_finite()
        return loss.detach()

    def state_dict(self) -> dict[str, Any]:
        """The snapshot, μ and the counters. Without them a resumed run starts with a new snapshot."""
        return self._engine.state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Goes on from what `state_dict` returned. Load the model first."""
        self._engine.load_state_dict(state_dict)


def _require_raw(batch: Any, optimizer: Optimizer) -> None:
    """Follows the batch's autograd graph, if it has one, to the tensors that it was computed from."""
    nodes = [column.grad_fn for column in columns(batch) if isinstance(column, Tensor) and column.grad_fn]
    trained, seen = set(parameters_of(optimizer) if nodes else ()), set(nodes)
    while nodes:
        node = nodes.pop()
        if getattr(node, "variable", None) in trained:
            raise ValueError(
                "This batch was computed from trained parameters, and the snapshot's pass cannot repeat that. Give "
                "backward() the loader's own batch, and apply the learned part inside loss_fn."
            )
        nodes += (new := [each for each, _ in node.next_functions if each is not None and each not in seen])
        seen.update(new)
