"""The base of both strategies. It turns Lightning's hooks into calls to an `Exchange`, and to a `Save`."""

import json
import re
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from datetime import timedelta
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.strategies import ParallelStrategy, Strategy
from lightning.pytorch.trainer.states import TrainerFn
from torch import Tensor, nn
from torch.optim import Optimizer
from typing_extensions import override

from signsvrg.comm.internals import timeout_of
from signsvrg.comm.settings import Settings
from signsvrg.comm.topology import Groups, Topology
from signsvrg.exchange.base import Exchange, LateParameters
from signsvrg.lightning import internals, support
from signsvrg.lightning.checkpoints.files import (
    AtomicCheckpointIO,
    keep_own_folders,
    local_path,
    write_checkpoints_atomically,
)
from signsvrg.lightning.checkpoints.position import Position
from signsvrg.lightning.checkpoints.resuming import Rendezvous, read_lazily
from signsvrg.lightning.checkpoints.saving import Save, Saver
from signsvrg.lightning.stopping import (
    ClockPoll,
    Poll,
    Stopping,
    StopRequest,
    ValidationPoll,
    clock_polls,
    in_signal_handler,
)
from signsvrg.lightning.streams import StreamEnds
from signsvrg.lightning.support import SameSteps, require_same_setup
from signsvrg.migrate import upgrade
from signsvrg.optim.snapshot import hooks_of
from signsvrg.validation import require_number

# Gets figures to the user: what the link costs, a failed link, and what spawned ranks have counted.

_LOST = re.compile(r"timed? ?out|connection (closed|reset|refused)|broken pipe|no route|unreachable", re.IGNORECASE)
_SIZE = 2048


class Meter:
    def __init__(self, trainer: Trainer, exchange: Exchange) -> None:
        self._trainer, self._exchange, self._traffic = trainer, exchange, exchange.topology.traffic
        self._logs = exchange.topology.has_slow_link or exchange.settings.local
        self._step, self._clock, self._waited = -1, 0.0, 0.0

    def log(self) -> None:
        """This rank's bits so far, its share of waiting since the last row, and what the exchange has measured."""
        trainer, step = self._trainer, self._trainer.global_step
        every = trainer.log_every_n_steps  # type: ignore[attr-defined]
        if not (self._logs and every) or step == self._step or (self._clock and step % every):
            return
        clock, waited = time.perf_counter(), self._traffic.wait_seconds
        for logger in trainer.loggers if self._clock else ():
            share = (waited - self._waited) / (clock - self._clock)
            figures = {"bits_sent": self._traffic.link_bits_sent, "wait_share": share, **self._exchange.figures()}
            logger.log_metrics({f"link/{name}": value for name, value in figures.items()}, step - 1)
        self._step, self._clock, self._waited = step, clock, waited


def blame_link(error: BaseException, device: torch.device) -> None:
    text = str(error) if isinstance(error, RuntimeError) and dist.is_initialized() else ""
    if _LOST.search(text) and re.search("gloo|nccl|socket", text, re.IGNORECASE):
        error.add_note(
            f"Rank {dist.get_rank()} of {dist.get_world_size()} has lost the link to another rank: that one has ended, "
            f"or was silent for the time-out of {timeout_of(device).total_seconds():g} s. Resume from the last "
            "checkpoint; torchrun --max-restarts does so by itself. If the link is only slow, raise the time-out."
        )


class Mailbox:
    """Brings a few figures back from spawned ranks. Lightning returns only weights and logged metrics from them."""

    def __init__(self) -> None:
        self._bytes = torch.zeros(_SIZE, dtype=torch.uint8, device="cpu")
        with suppress(RuntimeError):  # no shared memory, and then no spawned ranks either
            self._bytes.share_memory_()

    def post(self, figures: Any) -> None:
        self._bytes.numpy()[:] = list(json.dumps(figures).encode().ljust(_SIZE, b"\0"))

    def read(self) -> Any:
        return json.loads(self._bytes.numpy().tobytes().rstrip(b"\0") or "null")


# The base of both strategies. It turns Lightning's hooks into calls to an `Exchange`, and to a `Save`.


class ExchangeStrategy(ParallelStrategy):
    # A program that answers signals itself puts its own request here, and the strategy only connects it to the ranks.
    stop_request: StopRequest | None = None
    resumes_data = True  # turn it off for data that finds its own place in an epoch
    _has_one_model = True  # unless the user's own hook or process group lets the ranks train apart

    def _configure(self, settings: Settings, local_checkpoints: bool) -> None:
        self._settings, self.local_checkpoints = settings, local_checkpoints
        self.exchange = settings.exchange
        self._same_steps: SameSteps | None = None
        self._clocks: list[ClockPoll | ValidationPoll] = []
        self._exchange: Exchange | None = None
        self._stopping: Stopping | None = None
        self._rendezvous: Rendezvous | None = None  # of this fit, test or prediction
        self._saver: Saver | None = None  # of the fit
        self._is_starting_fit = False
        self._save = Save()  # the one that began last
        self._validated_at: int | None = None  # the step of the last validation
        self._undo: list[Callable[[], None]] = []
        self._mailbox = Mailbox()
        self._sees_traffic = True

    @property
    def sync_every(self) -> int:
        """The steps in a round, or 1 without local steps. Under "auto" it is final after the first four steps."""
        running = self._exchange and self._exchange.settings.local and self._stopping
        return (self._exchange.current_settings if self._exchange and running else self._settings).sync_every

    @property
    def topology(self) -> Topology | None:
        return self._exchange.topology if self._exchange else None

    @property
    def bits_sent(self) -> int | None:
        """What this rank has sent in training so far. None with a `ddp_comm_hook`, whose traffic cannot be seen."""
        return self._count("bits_sent")

    @property
    def link_bits_sent(self) -> int | None:
        """The part of `bits_sent` that left this rank's island."""
        return self._count("link_bits_sent")

    def _count(self, name: str) -> int | None:
        counts = self.topology.traffic.counts() if self.topology else self._mailbox.read() or {}
        return counts.get(name, 0) if self._sees_traffic else None

    @property
    def agreement(self) -> float | None:
        """Under local steps, how far the islands' pseudo-gradients agree. It is None in the first few dozen steps.

        It is the number of islands if they are equal, 1 if they are unrelated, and 0 if they cancel.
        """
        return self._figure("agreement")

    @property
    def conflict(self) -> float | None:
        """Under local steps, how far each island keeps to a direction of its own. It comes later than `agreement`.

        It is 0 on IID data, and 1 if their directions are steady and unrelated.
        """
        return self._figure("conflict")

    def _figure(self, name: str) -> float | None:
        return self._exchange.figures().get(name) if self._exchange and self._stopping else None

    def agreed(self) -> AbstractContextManager[None]:
        """Under local steps, the model inside it is the one that validation would see. Every rank has to enter it."""
        return self._exchange.agreed(self._ranks_answer()) if self._exchange else nullcontext()

    def editing(self) -> AbstractContextManager[None]:
        """Under local steps, changes to the weights inside it are no training. Every rank has to enter it."""
        return self._exchange.editing() if self._exchange else nullcontext()

    def hand_over_late_parameters(self) -> LateParameters:
        """To the callback, which has to average them before it adds μ."""
        assert self._exchange is not None
        self._exchange.late_parameters.handed_over = True
        return self._exchange.late_parameters

    @property
    def _trainer(self) -> Trainer:
        assert self.lightning_module is not None
        return self.lightning_module.trainer

    def _ranks_answer(self) -> bool:
        """Not after an exception, which may be this rank's alone, nor once they have gone."""
        failed = self._trainer.interrupted and not (self._stopping and self._stopping.stopped_together)
        return dist.is_initialized() and not failed and not in_signal_handler()

    # The start and the end of a run.

    def _connect_ranks(self) -> None:
        """Makes the process group."""
        raise NotImplementedError

    def rendezvous(self, trainer: Trainer, path: Any, fitting: bool = True) -> Rendezvous:
        """From then on `global_rank` is final. `fit` calls it, and so may a program that needs its rank before."""
        self._connect_ranks()
        return Rendezvous(trainer, path, reorder=fitting)

    @property
    def _hosts(self) -> Groups:
        assert self._rendezvous is not None
        return self._rendezvous.hosts

    @override
    def setup_environment(self) -> None:
        trainer = self._trainer
        self._release()
        write_checkpoints_atomically(self)
        if self.local_checkpoints and type(self.checkpoint_io) is not AtomicCheckpointIO:
            raise ValueError("local_checkpoints writes its own files. Drop it, or the CheckpointIO plugin.")
        fitting = self._is_starting_fit = trainer.state.fn == TrainerFn.FITTING
        self._rendezvous = rendezvous = self.rendezvous(trainer, internals.path_to_resume(trainer), fitting)
        if fitting or self._saver is None:  # a save after a later test still belongs to the fit
            position = Position(trainer, moves_loaders=self.resumes_data)
            self._saver = Saver(rendezvous, position, self.local_checkpoints)
        if fitting and self._has_one_model:
            require_same_setup(trainer, self._shared_arguments(), rendezvous.link)
        self._undo.append(rendezvous.close)
        if rendezvous.source:
            self._undo.append(internals.resume_from(trainer, str(rendezvous.source.path)))
        if self.local_checkpoints:
            keep_own_folders(trainer, rendezvous.first_root, rendezvous.of_host)
        if fitting and self.resumes_data:
            self._undo += self._saver.position.install()

    def _shared_arguments(self) -> dict[str, Any]:
        """Those of the strategy that all ranks must have alike."""
        return self._settings.shared_by_ranks() | {"local_checkpoints": self.local_checkpoints}

    def _start(self, exchange: Exchange) -> None:
        """Once the model is wrapped and has its optimizers."""
        assert self.model is not None and self._rendezvous is not None
        trainer, topology, self._exchange, self._is_starting_fit = self._trainer, exchange.topology, exchange, False
        exchange.attach(self.model, getattr(self.precision_plugin, "scaler", None))
        self._follow_optimizers()
        self._meter, request = Meter(trainer, exchange), self.stop_request or StopRequest()
        link = self._rendezvous.link if topology.shards else topology.world
        request.connect(link, lambda: exchange.current_settings.overlap_steps)
        self._stopping = Stopping(trainer, request, answers=self.stop_request is None)
        if trainer.world_size > 1:
            self._undo += self._stopping.install()
        if self._settings.local:
            self._undo += support.adapt_weight_callbacks(trainer, self.editing)

        def batches_in_flight() -> int:  # the clocks are read at every batch, and not once a step
            return exchange.current_settings.overlap_steps * trainer.accumulate_grad_batches

        self._clocks = clock_polls(trainer, partial(Poll, link, batches_in_flight), in_rounds=exchange.settings.local)
        self._undo += [undo for clock in self._clocks for undo in clock.install()]
        same_steps = self._has_one_model and not exchange.settings.local and topology.world.size > 1
        self._same_steps = SameSteps(trainer, topology) if same_steps else None
        self._undo += [
            internals.around_validation(trainer, self._validating),
            internals.before_train_end(trainer, self._end),
        ]

    def _validating(self) -> AbstractContextManager[None]:
        self._validated_at = self._trainer.global_step
        return self.agreed()

    def _end(self) -> None:
        assert self._exchange is not None and self._stopping is not None
        self._stopping.request.close()
        for clock in self._clocks:
            clock.poll.close()
        self._exchange.finish()
        if self._same_steps:
            self._same_steps.finish()

    def _release(self) -> None:
        while self._undo:
            self._undo.pop()()

    def _follow_optimizers(self) -> None:
        exchange, module = self._exchange, self.lightning_module
        assert exchange is not None and module is not None
        if exchange.needs_one_optimizer:
            support.require_automatic_optimization(module, str(self._settings))
            support.only_optimizer(module.trainer, str(self._settings))
        new = [optimizer for optimizer in self.optimizers if optimizer not in exchange.optimizers]
        exchange.use_optimizers(self.optimizers)
        for optimizer in new:
            hooks_of(optimizer).join({p: name for name, p in module.named_parameters()}, exchange.topology.world)

    @override
    def on_train_start(self) -> None:
        assert self._exchange is not None and self._saver is not None
        support.require_equal_epochs(self._trainer, self._trainer.num_training_batches)
        self._undo += StreamEnds(self._trainer).install()
        if self._same_steps:
            self._same_steps.require_same_optimizers()
        self._exchange.begin()
        self._saver.position.on_train_start()

    @override
    def on_train_end(self) -> None:
        self._align_buffers()
        if self._exchange:
            self._exchange.leave_one_model()
        if self.local_rank == 0 and self.topology:
            self._mailbox.post(self.topology.traffic.counts())

    @override
    def on_exception(self, exception: BaseException) -> None:
        super().on_exception(exception)
        blame_link(exception, self.root_device)

    @override
    def teardown(self) -> None:
        self._release()
        super().teardown()

    # A step.

    def _during(self, phase: str) -> AbstractContextManager[None]:
        assert self._saver is not None
        return self._saver.during(phase)

    @override
    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        assert self._saver is not None
        self._saver.position.on_train_batch_start()
        self._follow_optimizers()
        self._meter.log()

    @override
    @contextmanager
    def block_backward_sync(self) -> Iterator[None]:
        with self._exchange.accumulating() if self._exchange else nullcontext():
            yield

    @override
    def training_step(self, *args: Any, **kwargs: Any) -> Any:
        assert self._exchange is not None
        self._exchange.before_forward()
        with self._during("forward"):
            return super().training_step(*args, **kwargs)

    @override
    def backward(self, closure_loss: Tensor, optimizer: Optimizer | None, *args: Any, **kwargs: Any) -> Tensor:
        assert self._exchange is not None
        self._exchange.before_backward(closure_loss)
        with self._during("backward"):
            loss = super().backward(closure_loss, optimizer, *args, **kwargs)
        self._exchange.after_backward()
        return loss

    @override
    def optimizer_step(
        self,
        optimizer: Optimizer,
        closure: Callable[[], Any],
        model: LightningModule | nn.Module | None = None,
        **kwargs: Any,
    ) -> Any:
        assert self._exchange is not None
        with self._during("step"):
            take_step = partial(super().optimizer_step, optimizer, closure, model, **kwargs)
            output = self._exchange.step(optimizer, take_step)
        if self._same_steps:
            self._same_steps.after_step()
        if self._trainer.is_last_batch:
            self._exchange.after_epochs_last_step()
        return output

    @override
    def on_validation_start(self) -> None:
        self._align_buffers()

    def _align_buffers(self) -> None:
        trainer = self._trainer
        trains = trainer.state.fn == TrainerFn.FITTING and not trainer.sanity_checking
        if self._exchange and trains and trainer.world_size > 1 and self._ranks_answer():
            self._exchange.align_buffers()

    # A save, in the order in which Lightning calls the hooks.

    def _model_state(self) -> dict[str, Any]:
        raise NotImplementedError

    def _optimizer_state(self, optimizer: Optimizer) -> dict[str, Any]:
        return Strategy.optimizer_state(self, optimizer)

    @override
    def lightning_module_state_dict(self) -> dict[str, Any]:
        if self._saver:
            # A sharded model can be saved only by all ranks, so after an exception they look whether all have had it.
            failed = (
                self._settings.sharded and dist.is_initialized() and not (self._ranks_answer() or in_signal_handler())
            )
            self._save = self._saver.begin(
                self._exchange, self._trainer.global_step, self._ranks_answer() or failed, failed
            )
        if self._save.together:
            self._align_buffers()
        with self._save.common_model(current=not (self._settings.auto and self._is_interim_save())):
            return self._model_state()

    def _is_interim_save(self) -> bool:
        """Whether it only serves a resume: the model has not just been validated, and ends no epoch or run."""
        trainer = self._trainer
        ends = trainer.is_last_batch or trainer.should_stop or trainer.global_step == trainer.max_steps
        return trainer.training and not ends and trainer.global_step != self._validated_at

    @override
    def optimizer_state(self, optimizer: Optimizer) -> dict[str, Any]:
        state = self._optimizer_state(optimizer)
        return self._save.add_exchange(state) if optimizer is next(iter(self.optimizers), None) else state

    @override
    def save_checkpoint(self, checkpoint: dict[str, Any], filepath: Any, storage_options: Any = None) -> None:
        if self._saver and self.resumes_data and "optimizer_states" in checkpoint:
            self._saver.position.add_to(checkpoint)
        one_file = partial(Strategy.save_checkpoint, self, checkpoint, filepath, storage_options)
        self._save.write(checkpoint, filepath, one_file)

    @override
    def barrier(self, name: str | None = None, *args: Any, **kwargs: Any) -> None:
        if name != "Trainer.save_checkpoint" or self._save.together:
            super().barrier(name, *args, **kwargs)  # type: ignore[safe-super]

    @override
    def remove_checkpoint(self, filepath: Any) -> None:
        if self._saver and self.local_checkpoints:
            self._saver.remove(local_path(filepath))
        else:
            super().remove_checkpoint(filepath)

    # A resume.

    @override
    def load_checkpoint(self, checkpoint_path: Any, weights_only: bool | None = None) -> dict[str, Any]:
        def read(path: Any) -> dict[str, Any]:
            lazy = type(self.checkpoint_io) is AtomicCheckpointIO and read_lazily(path, weights_only)
            return lazy or Strategy.load_checkpoint(self, path, weights_only)

        if not (rendezvous := self._rendezvous):
            return read(checkpoint_path)
        checkpoint, own = rendezvous.load(checkpoint_path, read, weights_only)
        if self._saver and self._is_starting_fit:
            self._saver.position.load(checkpoint, own, rendezvous.ranks_changed)
        return checkpoint

    @override
    def load_optimizer_state_dict(self, checkpoint: Mapping[str, Any]) -> None:
        Strategy.load_optimizer_state_dict(self, checkpoint)
        if self._exchange and checkpoint["optimizer_states"]:
            self._exchange.load_from(upgrade("strategy", checkpoint["optimizer_states"][0]))
        if self._saver:  # before Lightning starts the loaders
            self._saver.position.restore_generators()


def as_timedelta(timeout: Any) -> Any:
    """A number is taken for seconds."""
    if timeout is None or isinstance(timeout, timedelta):
        return timeout
    require_number("timeout (a timedelta, or seconds)", timeout, strict=True)
    return timedelta(seconds=timeout)
