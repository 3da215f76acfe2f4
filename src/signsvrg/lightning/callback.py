"""Variance reduction for an unchanged LightningModule.

`SVRGCallback` only follows Lightning's hooks. `_Fit` turns them into calls to the engine of `svrg/engine.py`.
"""

import math
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any, Literal

import torch.distributed as dist
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer
from typing_extensions import override

from signsvrg.comm.link import Link
from signsvrg.devices import to_host
from signsvrg.exchange.watching import shadow
from signsvrg.lightning import internals, support
from signsvrg.lightning.base import Mailbox
from signsvrg.lightning.checkpoints.files import write_checkpoints_atomically
from signsvrg.lightning.objective import Data, TrainerObjective, progress_of
from signsvrg.lightning.strategy import SVRGStrategy
from signsvrg.lightning.streams import StreamEnds
from signsvrg.optim.snapshot import SolverHooks, hooks_of
from signsvrg.svrg.extra_pass import Replica
from signsvrg.svrg.isolation import copy_batch, in_extra_pass
from signsvrg.svrg.reducer import engine_for
from signsvrg.svrg.schedule import Coefficient, Estimator, Options, ReferenceBatches, StoreGradients


class SVRGCallback(Callback):
    """Gives any optimizer of an unchanged LightningModule a variance-reduced gradient v in `.grad`.

        Trainer(callbacks=[SVRGCallback()])

        v = g − α·(g̃ − μ)

    Here g is the batch's gradient, g̃ the same batch's gradient at the snapshot x̃, which is an earlier copy of the
    weights, and μ the whole data set's gradient at x̃. With `torch.optim.SGD` that makes SVRG.

    It does not work with manual optimization, several optimizers, sparse gradients, `static_graph`, FSDP or DeepSpeed,
    and says so before the first step.

    Args:
        every_n_steps: take a snapshot at least this often. Without it, `SignSVRG` goes by its radius,
            `AdaptiveSignSVRG` and `EigenSign` get one every 20 steps, and any other optimizer gets one each epoch.
        coefficient: α. 1 is SVRG, and less lets less of a stale snapshot into v (Yin et al., arXiv:2311.05589). "auto"
            measures the α with the least variance, and skips the extra pass while that buys nothing. It is the default,
            except that `SignSVRG`, `SignSVRGSolver` and ranks that exchange signs take 1, and the recursive estimator
            0.9. Or pass a number, or a function from the step's number to one.
        dataloader: the data that μ is the mean over, or a function that returns it. The default is the training data.
        reference_batches: estimate μ from this many random batches on each rank, or with "all" take a full pass. That
            is the default, but `AdaptiveSignSVRG` and `EigenSign` sample 1.6 times the batches between two snapshots.
            With "all" they too go by epochs.
        count_samples: a function from a batch to its weight in μ. It is needed only where the loader does not collate
            and the batch's tensors differ in length.
        log: send `metrics()` to the Trainer's loggers as `svrg/...`, every `log_every_n_steps`, at each snapshot and
            at each diagnosis.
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
        every_n_steps: int | None = None,
        coefficient: Coefficient | None = None,
        dataloader: Data | None = None,
        *,
        reference_batches: ReferenceBatches | None = None,
        count_samples: Callable[[Any], int] | None = None,
        log: bool = True,
        on_mismatch: Literal["auto", "warn", "error", "ignore"] = "auto",
        share_frozen: bool = False,
        estimator: Estimator = "snapshot",
        diagnose_every: int | None = None,
        store_gradients: StoreGradients = "auto",
    ) -> None:
        self._options = Options(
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
        self._dataloader = dataloader
        self._logs = log
        self._fit: _Fit | None = None
        self._loaded: dict[str, Any] = {}
        self._finished: tuple[dict[str, Any], dict[str, float]] | None = None  # the last fit's state and metrics
        self._undo: list[Callable[[], None]] = []
        self._tuners_callbacks: list[Callback] | None = None
        self._mailbox = Mailbox()

    def should_snapshot(self, trainer: Trainer, pl_module: LightningModule) -> bool:
        """Override to ask for a further snapshot before the coming step, such as when the loss has changed.

        It must give the same answer on every rank.
        """
        return False

    def metrics(self) -> dict[str, float]:
        """The costs so far, and the figures of the latest step.

        Returns:
            `snapshots`; `gradient_evaluations` and `full_pass_samples`, in samples on all ranks, taking every rank's
            batch to be as large as this one's; `snapshot_grad_norm_l1`, `_l2` and `_linf`, the norms of μ; the step's α
            as `coefficient`; `estimated_variance_ratio`, a running estimate of Var(v)/Var(g); and the attributes that
            our optimizers list. After a diagnosed step it also has `variance_ratio`, `sign_agreement` and
            `true_grad_norm_l1`, `_l2` and `_linf`. Their cost is `diagnosis_evaluations` and `diagnosis_seconds`.
        """
        if self._finished:
            return dict(self._finished[1])
        return self._fit.engine.metrics() if self._fit else self._mailbox.read() or {}

    @override
    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage != "fit":
            return
        self._release()
        self._fit, self._loaded, self._finished = None, {}, None
        support.require_lightning_package(trainer)
        support.require_whole_replicas(trainer)
        if isinstance(trainer.strategy, SVRGStrategy):
            support.require_shared_steps(trainer.strategy.sync_every)
        support.require_automatic_optimization(pl_module, "SVRGCallback")
        support.require_replayable_step(pl_module)
        if sum(isinstance(callback, SVRGCallback) for callback in trainer.callbacks) > 1:  # type: ignore[attr-defined]
            raise ValueError("Two SVRGCallbacks would correct the gradient twice. Keep one.")
        write_checkpoints_atomically(trainer.strategy)
        # A hook would be too early: whatever drew a random number in between would change the dropout mask.
        for name, method in (("training_step", self._training_step), ("batch_to_device", self._batch_to_device)):
            replacement = partial(method, trainer, getattr(trainer.strategy, name))
            self._undo.append(shadow(trainer.strategy, name, replacement))
        plugin = trainer.precision_plugin
        self._undo.append(shadow(plugin, "convert_input", partial(self._convert_input, trainer, plugin.convert_input)))

    @override
    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        support.require_equal_epochs(trainer, trainer.num_training_batches)
        if not isinstance(trainer.strategy, SVRGStrategy):
            self._undo += StreamEnds(trainer).install()
        self._fit = None
        counted = self._running(trainer).engine.schedule.own_batches
        if self._dataloader is None and trainer.num_training_batches == math.inf:  # a stream without a length
            support.require_equal_epochs(trainer, math.inf if counted is None else counted)

    def _running(self, trainer: Trainer) -> "_Fit":
        if self._fit is None:
            self._finished = None
            wants_snapshot = partial(self.should_snapshot, trainer, trainer.lightning_module)
            self._fit = _Fit(trainer, self._options, self._dataloader, wants_snapshot)
        if self._loaded:  # callbacks are loaded before the model is on its device
            self._fit.engine.load_state_dict(self._loaded)
            self._loaded = {}
        return self._fit

    def _convert_input(self, trainer: Trainer, convert: Callable, batch: Any) -> Any:
        """The first thing that the loop does with a loader's batch."""
        if trainer.training and not in_extra_pass():
            batch = self._running(trainer).receive(batch)
        return convert(batch)

    def _batch_to_device(self, trainer: Trainer, transfer: Callable, *args: Any, **kwargs: Any) -> Any:
        batch = transfer(*args, **kwargs)
        if self._fit and trainer.training and not in_extra_pass():
            self._fit.note_delivery(batch)
        return batch

    def _training_step(self, trainer: Trainer, real_step: Callable, *arguments: Any) -> Any:
        callbacks = trainer.callbacks  # type: ignore[attr-defined]
        if self not in callbacks:  # the Tuner sets them all aside, in a list that it drops when it is done
            callbacks.append(self)
            self._tuners_callbacks = callbacks
        self._running(trainer).before_training_step(*arguments)
        return real_step(*arguments)

    @override
    def on_before_backward(self, trainer: Trainer, pl_module: LightningModule, loss: Tensor) -> None:
        if self._fit:
            self._fit.engine.before_backward()

    @override
    def on_after_backward(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._fit:
            self._fit.engine.after_backward()

    @override
    def on_before_optimizer_step(self, trainer: Trainer, pl_module: LightningModule, optimizer: Optimizer) -> None:
        # A scaler and the Tuner expect infinities. A sign kernel finds them for free, unless clipping comes first.
        clips = type(pl_module).configure_gradient_clipping is not LightningModule.configure_gradient_clipping
        checks_itself = hooks_of(optimizer).finds_non_finite and not (clips or trainer.gradient_clip_val)
        tuning = trainer.callbacks is self._tuners_callbacks  # type: ignore[attr-defined]
        if self._fit:
            self._fit.engine.before_step()
        if self._fit and self._fit.scaler is None and not (checks_itself or tuning):
            self._fit.engine.require_finite()

    @override
    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        fit = self._fit
        if not (fit and self._logs and trainer.loggers and trainer.global_step > fit.step_begun):
            return
        every = trainer.log_every_n_steps  # type: ignore[attr-defined]
        diagnosed = self._options.diagnose_every and (fit.engine.steps - 1) % self._options.diagnose_every == 0
        if fit.took_snapshot or diagnosed or (every and trainer.global_step % every == 0):
            metrics = {f"svrg/{name}": value for name, value in self.metrics().items()}
            if isinstance(trainer.strategy, SVRGStrategy) and trainer.strategy.bits_sent is not None:
                metrics["svrg/bits_sent"] = trainer.strategy.bits_sent
            for logger in trainer.loggers:
                logger.log_metrics(metrics, step=trainer.global_step - 1)

    @override
    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        if in_extra_pass():
            raise RuntimeError(
                "A checkpoint saved now would hold the snapshot's weights as the model's. "
                "Put the call under `if not signsvrg.in_extra_pass():`."
            )

    @override
    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._release()

    @override
    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        solver = self._fit and hooks_of(self._fit.engine.optimizer)
        if isinstance(solver, SolverHooks) and not solver.result.converged and trainer.is_global_zero:
            reason = solver.result.message if solver.finished else "The Trainer has stopped it. Raise max_epochs."
            warnings.warn(f"SignSVRGSolver has not converged. {reason}", stacklevel=2)
        if trainer.local_rank == 0:
            self._mailbox.post(self.metrics())
        if self._fit:  # frees the device. A checkpoint that is saved after `fit` still needs the snapshot.
            state = to_host(self._fit.engine.state_dict())
            self._fit, self._finished = None, (state, self.metrics())

    @override
    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage == "fit":
            self._release()

    @override
    def state_dict(self) -> dict[str, Any]:
        if self._loaded or not self._fit:
            return self._loaded or (self._finished[0] if self._finished else {})
        return self._fit.engine.state_dict()

    @override
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._loaded = state_dict

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_fit": None, "_finished": None, "_undo": [], "_tuners_callbacks": None}

    def _release(self) -> None:
        while self._undo:
            self._undo.pop()()


class _Fit:
    """One call of `Trainer.fit`. Follows the Trainer when its optimizer or its data is replaced."""

    def __init__(
        self, trainer: Trainer, options: Options, data: Data | None, wants_snapshot: Callable[[], bool]
    ) -> None:
        strategy = trainer.strategy
        link = strategy.link if isinstance(strategy, SVRGStrategy) else None
        if link is None and dist.is_available() and dist.is_initialized() and trainer.world_size > 1:
            link = Link(strategy.root_device)
        wrapper = strategy.model
        replica = None
        if link and isinstance(wrapper, DistributedDataParallel):
            replica = Replica(
                wrapper, link, strategy.hand_over_late_parameters() if isinstance(strategy, SVRGStrategy) else None
            )
        self.scaler = getattr(trainer.precision_plugin, "scaler", None)
        self.step_begun, self.took_snapshot = -1, False
        self._trainer, self._wants_snapshot = trainer, wants_snapshot
        self._objective = TrainerObjective(trainer, data, options.count_samples, replica)
        self._loaders = internals.train_loaders(trainer)
        self._delivery, progress = self._objective.delivery, progress_of(trainer)
        self._is_recursive, self._epoch, self._delivering = options.estimator == "recursive", -1, ExitStack()
        self._options, self._has_new_data = options, False
        self._arguments = trainer.lightning_module, self._objective, options, link, replica, progress
        self.engine = engine_for(support.only_optimizer(trainer, "SVRGCallback"), options)(*self._arguments)
        self._follow_optimizer()

    def _follow_optimizer(self) -> None:
        optimizer, before = support.only_optimizer(self._trainer, "SVRGCallback"), self.engine
        if (kind := engine_for(optimizer, self._options)) is not type(
            before
        ):  # as when the solver takes over from Adam
            self.engine = kind(*self._arguments)
            self.engine.take_counts_from(before)
        self.engine.use_optimizer(optimizer, self._trainer.accumulate_grad_batches)

    def receive(self, batch: Any) -> Any:
        """Is given each batch as the loader made it, and returns the one to train on."""
        if self._trainer.optimizers != [self.engine.optimizer]:
            self._follow_optimizer()
        before, self._loaders = self._loaders, internals.train_loaders(self._trainer)
        if before is not self._loaders:
            self._objective.load_data()
            self._has_new_data |= self.engine.follow_data()
        batch = self.engine.receive(batch)
        if self._is_recursive and self._epoch != self._trainer.current_epoch:
            self._epoch, self._delivery.looks_for_weights = self._trainer.current_epoch, True
        self._delivery.note_start(batch, self.engine.state.remember_generators())
        self._delivering = ExitStack()
        for snapshot in self.engine.snapshots_across_deliveries():
            self._delivering.enter_context(snapshot.attributes.delivering())
        return batch

    def note_delivery(self, batch: Any) -> None:
        self._delivering.close()
        self._delivery.note_end(batch)

    def _loss_of_copy(self, repeat: Callable[[], Any] | None, batch: Any, *rest: Any) -> Tensor | None:
        if repeat is None:
            return self._objective.loss(copy_batch(batch), *rest)
        with self.engine.state.replayed():
            batch = repeat()
        return self._objective.loss(batch, *rest)

    def before_training_step(self, batch: Any, *rest: Any) -> None:
        trainer, delivery = self._trainer, self._delivery
        delivery.check_arrival(batch)
        self._objective.takes_batch_index = bool(rest)
        loss_scale, weight = self.scaler.get_scale() if self.scaler else 1.0, 1 / trainer.accumulate_grad_batches
        if trainer.optimizers != [self.engine.optimizer]:  # by a hook since `receive`
            self._follow_optimizer()
        engine = self.engine
        if trainer.global_step != self.step_begun or not engine.has_snapshot:  # a step's batches share one
            self.step_begun = trainer.global_step
            requested, self._has_new_data = self._has_new_data | self._wants_snapshot(), False
            loss = partial(self._loss_of_copy, delivery.repetition(), batch, *rest)
            self.took_snapshot = engine.begin_step(trainer.current_epoch, loss_scale, weight, loss, requested)
            trainer.should_stop |= engine.finished
        if self._is_recursive and delivery.looks_for_weights and engine.snapshot:
            with engine.state.replayed(), engine.state.swapped_in(engine.snapshot), self._objective.quiet():
                delivery.look_for_weights()
        kept = copy_batch(batch) if engine.keeps_batches else batch
        engine.snapshot_pass(
            batch, partial(self._loss_of_copy, delivery.repetition(), kept, *rest), loss_scale * weight
        )
        delivery.forget()
