"""Lets a resumed fit go on at the right batch, and with the right random numbers.

Lightning restores only its count of batches. It starts the loader from the top, and keeps that count even where the
epoch has another length by now, since hosts have left or joined. It may also end an epoch without the validation
metrics, at which `EarlyStopping` raises. And it counts an epoch as done that `max_steps` or `max_time` has cut short.
"""

import math
import random
import warnings
from collections import deque
from collections.abc import Callable, Sequence
from copy import deepcopy
from typing import Any, Literal

import numpy as np
import torch
from lightning.fabric.utilities.distributed import DistributedSamplerWrapper
from lightning.pytorch import Trainer
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from signsvrg.comm.link import Link
from signsvrg.devices import to_host
from signsvrg.lightning import internals
from signsvrg.lightning.support import pulls_own_batches
from signsvrg.svrg.isolation import find_generators, replayed
from signsvrg.svrg.keys import content_key
from signsvrg.svrg.plans import Shard, population_of

_KEY = "signsvrg_position"  # in a checkpoint
_LOADER_STATES = "combined_loader"  # in Lightning's state of the fit loop
_OF_AN_EPOCH = ("at_iterator", "at_fetch", "is_first", "first_batch")
_ORDERING = ("generator", "sampler", "batch_sampler")  # a DataLoader's attributes
Kind = Literal["stock", "stateful", "other"]


def _kind_of(loader: Any) -> Kind:
    """A stock loader gives the same batches again from the same random numbers. A stateful one finds its own place."""
    if all(callable(getattr(loader, name, None)) for name in ("state_dict", "load_state_dict")):
        # Lightning's wrapper hides a sampler's state from the loader, which would go on in another order.
        sampler = getattr(getattr(loader, "batch_sampler", None), "sampler", None)
        is_hidden = isinstance(sampler, DistributedSamplerWrapper) and not hasattr(loader.dataset, "state_dict")
        return "stock" if is_hidden else "stateful"
    if type(loader) is DataLoader and not isinstance(loader.dataset, IterableDataset):
        return "stock" if population_of(loader, Shard()) else "other"
    return "stock" if isinstance(loader, Sequence) else "other"


def _shift(counts: Any, by: int) -> None:
    """Moves all four of Lightning's counts of batches."""
    for name in ("ready", "started", "processed", "completed"):
        setattr(counts, name, getattr(counts, name) + by)


def _reopen_epoch(progress: dict[str, dict[str, int]]) -> None:
    """Marks a checkpoint's last epoch as unfinished, or its other batches would come from the next one's shuffle."""
    for counts in (progress["total"], progress["current"]):
        counts["processed"] = counts["completed"] = min(counts["completed"], max(counts["started"] - 1, 0))


def _lost_place(done: int) -> RuntimeError:
    """From outside, a stream that has found its own place looks just like one that starts anew in another order."""
    return RuntimeError(
        f"The checkpoint is {done} batches into an epoch, and this loader cannot be put back there, so batches would "
        "be repeated and missed. Resume from the end of an epoch, or give the loader state_dict and load_state_dict, "
        "as torchdata's has. If it finds its own place, or draws fresh samples, set strategy.resumes_data = False."
    )


class Position:
    """One rank's place in the data during one fit.

    Args:
        moves_loaders: put the loaders back to the saved batch. Without it, only Lightning's count is kept right.
    """

    def __init__(self, trainer: Trainer, moves_loaders: bool) -> None:
        self._trainer, self._moves_loaders = trainer, moves_loaders
        # The loaders' generators in this epoch, when its iterator was made and when its first batch was asked for.
        self._epoch: dict[str, Any] = {}
        self._states_before_fetch: deque[list[Any]] = deque()  # of stateful loaders, for a step's batches
        self._state_at_end: dict[str, Any] | None = None
        self._is_resuming = False
        self._in_saved_epoch = self._batch_is_open = False
        self._shared: dict[str, Any] = {}
        self._loaded: dict[str, Any] = {}

    def install(self) -> list[Callable[[], None]]:
        """Returns the functions to call when the fit ends, last one first."""
        undo = internals.follow_epochs(self._trainer, self._note_first_iterator, self._settle_count, self._begin_epoch)
        return [*undo, self._note_end]

    @property
    def _loaders(self) -> list[Any]:
        return internals.train_loaders(self._trainer).flattened

    def _kind(self) -> Kind:
        kinds = set(map(_kind_of, self._loaders))
        return kinds.pop() if len(kinds) == 1 and not self._pulls_batches else "other"

    @property
    def _pulls_batches(self) -> bool:
        return pulls_own_batches(self._trainer.lightning_module)

    def _generators(self) -> list[torch.Generator]:
        """Those that decide a stock loader's order, and its workers' seeds."""
        parts = (getattr(loader, name, None) for loader in self._loaders for name in _ORDERING)
        found = find_generators(list(parts)) if self._moves_loaders else []
        return [torch.default_generator, *(each for each in found if isinstance(each, torch.Generator))]

    def _generator_states(self) -> list[Any]:
        """A sampler or a stream of the user's may shuffle with Python's or NumPy's generator, so those follow."""
        return [*(generator.get_state() for generator in self._generators()), generator_states(torch.device("cpu"))]

    def _set_generators(self, states: Sequence[Any] | None) -> None:
        if states and isinstance(states[-1], dict):
            *states, others = states
            restore_generators(others, torch.device("cpu"))
        if states and len(states) == len(generators := self._generators()):
            for generator, state in zip(generators, states, strict=True):
                generator.set_state(state)

    def _note_first_iterator(self) -> None:
        self._epoch = {"at_iterator": self._generator_states(), "is_first": True}

    def _note_end(self) -> None:
        """Keeps the loaders' place for a save after the fit, since Lightning is about to reset them."""
        trainer = self._trainer
        if trainer.interrupted or not internals.has_train_loaders(trainer):
            self._epoch = {}
        elif self._moves_loaders:
            self._state_at_end = deepcopy(self._own_state(trainer.fit_loop.state_dict()))

    # Saving and loading.

    def add_to(self, checkpoint: dict[str, Any]) -> None:
        """Adds what Lightning's count of batches does not tell about the epoch, and the metrics that callbacks use."""
        trainer = self._trainer
        metrics = {name: value for name, value in internals.latest_metrics(trainer).items() if type(value) is Tensor}
        stops = trainer.should_stop or 0 <= trainer.max_steps <= trainer.global_step
        if stateful := self._state_to_resume_from():
            checkpoint["loops"]["fit_loop"]["state_dict"][_LOADER_STATES] = stateful
        checkpoint[_KEY] = {
            "accumulated_batches": self._accumulated(),
            "loaders_go_back": True,
            "epoch_batches": trainer.num_training_batches,
            "is_cut_short": bool(stops and not trainer.is_last_batch),
            "metrics": to_host(metrics),
        }

    def _accumulated(self) -> int:
        """The batches whose gradients wait for a step. An epoch's last batch always ends in one."""
        trainer = self._trainer
        batches: Any = trainer.fit_loop.epoch_loop.batch_progress.current
        is_over = trainer.is_last_batch and batches.processed == batches.ready
        return 0 if is_over else batches.processed % trainer.accumulate_grad_batches

    def _state_to_resume_from(self) -> list[Any] | None:
        """Of stateful loaders, after the last batch that a step has used. None if that is their state now."""
        batches: Any = self._trainer.fit_loop.epoch_loop.batch_progress.current
        back = self._accumulated() + (self._trainer.num_training_batches == math.inf)  # Lightning reads one ahead
        back += bool(self._accumulated()) * (batches.ready - batches.processed)
        return self._states_before_fetch[-back] if 0 < back <= len(self._states_before_fetch) else None

    def add_all_ranks(self, checkpoint: dict[str, Any], link: Link) -> None:
        """For a checkpoint in one file. Every rank calls it."""
        if _KEY in checkpoint:
            checkpoint[_KEY]["ranks"] = link.gather_objects(self.own_state(checkpoint))

    def own_state(self, checkpoint: dict[str, Any]) -> dict[str, Any]:
        """For this rank's own file. `checkpoint` is the one that this rank has built."""
        return self._state_at_end or self._own_state(checkpoint["loops"]["fit_loop"])

    def _own_state(self, fit_loop: dict[str, Any]) -> dict[str, Any]:
        trainer = self._trainer
        state = {"generators": generator_states(trainer.strategy.root_device), "in_epoch": not trainer.is_last_batch}
        if not (self._moves_loaders and self._epoch):
            return state
        stateful = self._state_to_resume_from() or fit_loop["state_dict"].get(_LOADER_STATES)
        return state | {"loaders": self._epoch | {"now": self._generator_states(), "stateful": stateful}}

    def load(self, checkpoint: dict[str, Any], own: dict[str, Any] | None, ranks_changed: bool) -> None:
        """`own` is what `own_state` returned on this rank, if that is at hand."""
        self._is_resuming, self._shared, self._loaded = "loops" in checkpoint, checkpoint.get(_KEY, {}), own or {}
        if ranks := self._shared.get("ranks"):
            ranks_changed = len(ranks) != self._trainer.world_size
            self._loaded = {} if ranks_changed else dict(ranks[self._trainer.global_rank])
        if self._is_resuming and self._moves_loaders:
            if self._shared.get("is_cut_short"):
                _reopen_epoch(checkpoint["loops"]["fit_loop"]["epoch_progress"])
            loop = checkpoint["loops"]["fit_loop"]["state_dict"]
            if stateful := self._loaded.get("loaders", {}).get("stateful"):
                loop[_LOADER_STATES] = stateful
            elif ranks_changed:  # the one in the file is another rank's, from another share of the data
                loop.pop(_LOADER_STATES, None)
            self._loaded["stateful"] = loop.get(_LOADER_STATES)

    def restore_generators(self) -> None:
        """To where they were at the save."""
        if "generators" in self._loaded:
            restore_generators(self._loaded["generators"], self._trainer.strategy.root_device)

    # The start of a resumed fit, in this order.

    def _settle_count(self) -> None:
        """Before Lightning acts on the count that it has loaded."""
        trainer, loop, old = self._trainer, self._trainer.fit_loop, self._shared.get("epoch_batches")
        has_other_length = bool(old) and old != trainer.num_training_batches
        if not (self._is_resuming and self._shared and (self._moves_loaders or has_other_length)):
            return
        device = trainer.strategy.root_device
        batches: Any = loop.epoch_loop.batch_progress
        epochs: Any = loop.epoch_progress
        internals.latest_metrics(trainer).update(
            {name: each.to(device) for name, each in self._shared["metrics"].items()}
        )
        if has_other_length and math.inf not in (old, trainer.num_training_batches):
            self._rescale(self._shared["epoch_batches"], trainer.num_training_batches)
        if epochs.total.processed < epochs.total.started:
            # Saved in `on_train_batch_end`, after which a validation may be due.
            self._in_saved_epoch, self._batch_is_open = True, batches.total.completed < batches.total.processed
            if self._batch_is_open:
                batches.increment_completed()
            if (accumulated := self._shared.get("accumulated_batches")) and not has_other_length:
                self._repeat_batches(accumulated)
        elif batches.is_last_batch and epochs.total.started == epochs.total.ready:
            internals.finish_restored_epoch(trainer, steps_schedulers=bool(self._shared["metrics"]))

    def _repeat_batches(self, count: int) -> None:
        """Goes back over the batches that were being accumulated at the save, as a checkpoint holds no gradients."""
        if self._kind() != "stateful" or self._shared.get("loaders_go_back"):
            progress, self._batch_is_open = self._trainer.fit_loop.epoch_loop.batch_progress, False
            _shift(progress.current, -count)
            _shift(progress.total, -count)
        elif self._trainer.is_global_zero:
            warnings.warn(
                f"The checkpoint was saved after {count} of a step's accumulated batches, and holds neither their "
                "gradients nor the loader's state before them. The first step goes without them.",
                stacklevel=2,
            )

    def _rescale(self, old: float, new: float) -> None:
        """Keeps the share of the epoch that is done. A DistributedSampler then goes on where the old ranks stopped."""
        progress, window = self._trainer.fit_loop.epoch_loop.batch_progress, self._trainer.accumulate_grad_batches
        done = progress.current.ready
        now = int(new) if progress.is_last_batch else int(done * new // old) // window * window
        _shift(progress.current, now - done)

    def on_train_start(self) -> None:
        """After all other hooks of that name, since the unbroken run had them long before."""
        if self._is_resuming and self._moves_loaders:
            warnings.filterwarnings("ignore", ".*your dataloader is not resumable")  # it is now
            self._set_generators(self._loaded.get("loaders", {}).get("now"))
            self.restore_generators()

    def _begin_epoch(self, fetcher: Any, start_as_usual: Callable[[], None]) -> None:
        trainer, window = self._trainer, self._trainer.accumulate_grad_batches
        self._states_before_fetch = deque(maxlen=window + 1)
        if trainer.current_epoch:
            self._epoch = {"at_iterator": self._generator_states(), "is_first": False}
        start_as_usual()
        kind = self._kind() if self._moves_loaders else "other"
        if self._is_resuming and self._moves_loaders:
            self._resume(fetcher, kind)
        self._is_resuming = False
        self._epoch.setdefault("at_fetch", self._generator_states())
        if kind == "other" and self._moves_loaders and "first_batch" not in self._epoch and not self._pulls_batches:
            internals.note_first_batch(fetcher, self._note_first_batch)
        if kind == "stateful" and (trainer.num_training_batches == math.inf or window > 1):
            # A batch that Lightning has read ahead, or whose gradient waits for a step, has not been trained on.
            internals.before_each_fetch(fetcher, self._note_loader_states)
        if self._in_saved_epoch:
            self._in_saved_epoch = False
            internals.go_on_in_restored_epoch(trainer, fetcher, self._batch_is_open)

    def _note_loader_states(self) -> None:
        self._states_before_fetch.append(deepcopy([loader.state_dict() for loader in self._loaders]))

    def _note_first_batch(self, batch: Any) -> None:
        self._epoch["first_batch"] = (content_key(batch, may_wait=True) or b"").hex()

    def _resume(self, fetcher: Any, kind: Kind) -> None:
        trainer, saved = self._trainer, self._loaded.get("loaders", {})
        done = trainer.fit_loop.epoch_loop.batch_progress.current.ready
        is_new_epoch = not (done or self._in_saved_epoch) and trainer.current_epoch > 0
        is_over = done >= trainer.num_training_batches
        if kind == "other" and (is_new_epoch or is_over or not done):
            return
        if kind == "other" and "first_batch" not in saved:
            raise _lost_place(done)
        # Lightning has made its iterator before it told the samplers the epoch, so that one is replaced.
        with replayed(generators=self._generators()):
            if kind == "stateful" and (stateful := self._loaded.get("stateful")):
                for loader, state in zip(self._loaders, stateful, strict=True):
                    loader.load_state_dict(state)
                iter(fetcher)
                fetcher.fetched += done
            elif not (is_new_epoch or is_over):
                self._read_up_to(done, fetcher, saved, kind)
        if is_new_epoch:
            iter(fetcher)
        else:
            self._epoch = {name: saved[name] for name in _OF_AN_EPOCH if name in saved}
            if not done:  # a sampler shuffles only when its first batch is asked for
                self._set_generators(saved.get("at_fetch"))
        self._loaded = {}

    def _read_up_to(self, done: int, fetcher: Any, saved: dict[str, Any], kind: Kind) -> None:
        """Loads the epoch's batches again and drops them. Nothing less brings the workers' generators along."""
        if saved.get("is_first"):  # persistent workers draw their seed only when they start
            internals.train_loaders(self._trainer).reset()
        self._set_generators(saved.get("at_iterator"))
        iter(fetcher)
        self._set_generators(saved.get("at_fetch"))
        if kind == "other":  # it is taken to repeat its epoch if it repeats the first batch
            internals.note_first_batch(fetcher, self._note_first_batch)
        for _ in range(done):
            if kind == "other" and self._epoch.get("first_batch") not in (None, saved["first_batch"]):
                break
            next(fetcher, None)
        if kind == "other" and self._epoch.get("first_batch") != saved["first_batch"]:
            raise _lost_place(done)

    def on_train_batch_start(self) -> None:
        if self._loaded.get("in_epoch"):  # any other loader has drawn numbers that the unbroken run drew long before
            self.restore_generators()
        self._loaded = {}


def generator_states(device: torch.device) -> dict[str, Any]:
    """A rank's random generators, in a form that loads with `weights_only`."""
    kind, keys, *rest = np.random.get_state()
    states = {"python": random.getstate(), "numpy": [kind, np.asarray(keys).tolist(), *rest]}
    on_device = None if device.type == "cpu" else torch.get_device_module(device).get_rng_state(device)
    return states | {"cpu": torch.get_rng_state(), "device": on_device}


def restore_generators(states: dict[str, Any], device: torch.device) -> None:
    random.setstate(states["python"])
    np.random.set_state(tuple(states["numpy"]))
    torch.set_rng_state(states["cpu"])
    if states["device"] is not None and device.type != "cpu":
        torch.get_device_module(device).set_rng_state(states["device"], device)
