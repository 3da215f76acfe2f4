"""A strategy's side of saving and resuming."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.strategies import Strategy
from lightning.pytorch.trainer.states import TrainerFn
from torch.optim import Optimizer
from typing_extensions import override

from signsvrg.exchange.comm.hosts import Groups
from signsvrg.exchange.comm.poll import Poll
from signsvrg.exchange.comm.relay import gather_states
from signsvrg.exchange.state import Entry
from signsvrg.lightning import internals
from signsvrg.lightning.checkpoints import folders
from signsvrg.lightning.checkpoints.atomic import AtomicCheckpointIO, write_checkpoints_atomically
from signsvrg.lightning.checkpoints.meeting import Meeting, read_lazily
from signsvrg.lightning.checkpoints.per_host import local_path
from signsvrg.lightning.exchanging import Exchanging


class Checkpointing(Exchanging):
    local_checkpoints = False
    meeting: Meeting | None = None  # of the fit
    _current: Meeting | None = None  # of this fit, test or prediction
    _saves_together = False  # whether all ranks are in the save that began last
    _entry: Entry | None = None  # during a save: this rank's own state

    @property
    def _hosts(self) -> Groups:
        assert self._current is not None
        return self._current.hosts

    def _connect_ranks(self) -> None:
        raise NotImplementedError

    def _model_state(self) -> dict[str, Any]:
        raise NotImplementedError

    def _optimizer_state(self, optimizer: Optimizer) -> dict[str, Any]:
        return Strategy.optimizer_state(self, optimizer)

    def meet(self, trainer: Trainer, path: Any, fitting: bool = True) -> Meeting:
        """From then on `global_rank` is final. `fit` calls it, and so may a program that needs its rank before."""
        self._connect_ranks()
        return Meeting(trainer, path, reorder=fitting)

    @override
    def setup_environment(self) -> None:
        trainer = self._trainer
        self._release()
        write_checkpoints_atomically(self)
        if self.local_checkpoints and type(self.checkpoint_io) is not AtomicCheckpointIO:
            raise ValueError("local_checkpoints writes its own files. Drop it, or the CheckpointIO plugin.")
        fitting = trainer.state.fn == TrainerFn.FITTING
        meeting = self._current = self.meet(trainer, internals.path_to_resume(trainer), fitting)
        if fitting or self.meeting is None:  # a save after a later test still belongs to the fit
            self.meeting = meeting
        self._undo.append(meeting.close)
        if meeting.source:
            self._undo.append(internals.resume_from(trainer, str(meeting.source.path)))
        if self.local_checkpoints:
            folders.keep_own_folders(trainer, meeting.first_root)

    @override
    def new_poll(self) -> Poll:
        assert self._exchange is not None and self.meeting is not None
        topology = self._exchange.topology
        return Poll(self.meeting.link if topology.shards else topology.world, self._exchange.steps_in_flight)

    @override
    def _during(self, phase: str) -> AbstractContextManager[None]:
        assert self.meeting is not None
        return self.meeting.attendance.during(phase)

    @override
    def lightning_module_state_dict(self) -> dict[str, Any]:
        """A save begins here."""
        meeting, step, self._entry = self.meeting, self._trainer.global_step, None
        self._saves_together = bool(meeting and self._ranks_answer() and meeting.attendance.all_present(step))
        if self._saves_together:
            self._align_buffers()
        with self._exchange.agreed(self._saves_together) if self._exchange else nullcontext():
            return self._model_state()

    @override
    def optimizer_state(self, optimizer: Optimizer) -> dict[str, Any]:
        state, exchange = self._optimizer_state(optimizer), self._exchange
        if exchange is None or optimizer is not self.optimizers[0]:
            return state
        state = state | exchange.counts()
        if (own := exchange.rank_state(state)) is None:
            return state
        self._entry = own.entry(exchange.topology)
        return exchange.stored(state, [None] * exchange.topology.world.size)

    @override
    def save_checkpoint(self, checkpoint: dict[str, Any], filepath: Any, storage_options: Any = None) -> None:
        entry, self._entry, meeting = self._entry, None, self.meeting
        entry = entry if checkpoint.get("optimizer_states") else None
        if meeting and self.local_checkpoints:
            self._save_per_host(meeting, checkpoint, local_path(filepath), entry)
            return
        if meeting and self._exchange and self._saves_together and entry is not None:
            folder = None if "://" in str(filepath) else Path(filepath).expanduser().parent
            if entries := gather_states(meeting.link, entry, folder):
                states = checkpoint["optimizer_states"]
                states[0] = self._exchange.stored(states[0], entries)
        Strategy.save_checkpoint(self, checkpoint, filepath, storage_options)

    def _save_per_host(self, meeting: Meeting, checkpoint: dict[str, Any], path: Path, entry: Entry | None) -> None:
        if not self._saves_together:
            meeting.per_host.save_alone(checkpoint, path)
            return
        part = None
        if (topology := self.topology) and "optimizer_states" in checkpoint:
            part = meeting.part(entry, topology.world.rank, self.global_rank if topology.shards else topology.keeper)
        meeting.per_host.save(checkpoint, path, part)

    @override
    def barrier(self, name: str | None = None, *args: Any, **kwargs: Any) -> None:
        if name != "Trainer.save_checkpoint" or self._saves_together:
            super().barrier(name, *args, **kwargs)  # type: ignore[safe-super]

    @override
    def remove_checkpoint(self, filepath: Any) -> None:
        if self.meeting and self.local_checkpoints:
            self.meeting.per_host.remove(local_path(filepath))
        else:
            super().remove_checkpoint(filepath)

    @override
    def load_checkpoint(self, checkpoint_path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        weights_only = kwargs.get("weights_only", next(iter(args), False))  # Lightning 2.5 has no such argument

        def read(path: Any) -> dict[str, Any]:
            lazy = type(self.checkpoint_io) is AtomicCheckpointIO and read_lazily(path, weights_only)
            return lazy or Strategy.load_checkpoint(self, path, *args, **kwargs)

        meeting = self._current
        return meeting.load(checkpoint_path, read, weights_only) if meeting else read(checkpoint_path)

    @override
    def load_optimizer_state_dict(self, checkpoint: Mapping[str, Any]) -> None:
        Strategy.load_optimizer_state_dict(self, checkpoint)
        if self._exchange and checkpoint["optimizer_states"]:
            self._exchange.load_from(checkpoint["optimizer_states"][0])
        if self.meeting:
            self.meeting.restore_generators(at_batch=False)

    @override
    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        assert self.meeting is not None
        self.meeting.restore_generators(at_batch=True)
        super().on_train_batch_start(batch, batch_idx)
