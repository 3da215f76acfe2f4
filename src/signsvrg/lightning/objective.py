"""What extra passes need of a Trainer: its data, its batch transfer, `training_step` and its progress bar."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import RichProgressBar
from lightning.pytorch.utilities import CombinedLoader
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from signsvrg.exchange.watching import shadow
from signsvrg.lightning import internals
from signsvrg.svrg.data import Draws, Pass, Positions, WeightedBatch, at_positions, columns, reference_data
from signsvrg.svrg.extra_pass import Replica
from signsvrg.svrg.full_pass import Progress, tqdm_bar
from signsvrg.svrg.isolation import copy_batch
from signsvrg.svrg.plans import Shard

Data = Iterable | Callable[[], Iterable]


def _ignore(*args: Any, **kwargs: Any) -> None:
    pass


class TrainerObjective:
    def __init__(
        self,
        trainer: Trainer,
        data: Data | None,
        count_samples: Callable[[Any], int] | None,
        replica: Replica | None,
    ) -> None:
        self._trainer, self._data, self._count_samples, self._replica = trainer, data, count_samples, replica
        self._dev_run_batches = int(trainer.fast_dev_run)  # type: ignore[attr-defined]
        self.takes_batch_index, self.delivery = True, BatchTransfer(trainer)
        self.may_edit_gradients = (
            getattr(trainer.lightning_module.backward, "__func__", 0) is not LightningModule.backward
        )
        self.load_data()

    def afresh(self) -> "TrainerObjective":
        twin = TrainerObjective(self._trainer, self._data, self._count_samples, self._replica)
        twin.takes_batch_index = self.takes_batch_index
        return twin

    def load_data(self) -> None:
        trainer, data, shard = self._trainer, self._data, Shard()
        if data is None:
            data = internals.train_loaders(trainer)
        else:
            data = data() if callable(data) and not isinstance(data, Iterable) else data
            if internals.shards_data(trainer):
                shard = Shard(trainer.global_rank, trainer.world_size)
        self._combined = data if isinstance(data, CombinedLoader) else None
        sources = data.flattened if isinstance(data, CombinedLoader) else [data]
        limits = data.limits if isinstance(data, CombinedLoader) else None
        limits = limits or [self._dev_run_batches or math.inf] * len(sources)
        # A sample count is for a whole batch, so it is applied once the loaders' batches are joined.
        count_samples = (lambda _: 1) if self._count_samples else None
        self._sources = [
            reference_data(source, count_samples, limit, shard) for source, limit in zip(sources, limits, strict=True)
        ]

    def full_pass(self, draw: int, mixes_samples: bool, draws: Draws) -> Pass:
        self.delivery.looks_for_weights = True
        if len(self._sources) == 1:
            only = self._sources[0].open(draw, mixes_samples, draws, hurry=self._dev_run_batches > 0)
            return replace(only, read=lambda positions: (self._join([item]) for item in only.read(positions)))
        # The loaders' batches are paired as in an epoch of training, so each is read as training reads it.
        passes = [
            source.open(draw * len(self._sources) + i, True, draws, True) for i, source in enumerate(self._sources)
        ]
        assert self._combined is not None
        mode, lengths = internals.combination_mode(self._combined), [each.batches for each in passes]
        ends = [batches for batches in lengths if batches is not None]
        count = min(ends, default=None) if mode == "min_size" else None if None in lengths else max(ends)
        seeks = mode != "max_size" and all(each.seeks and each.batches for each in passes)

        def read(positions: Positions) -> Iterator[WeightedBatch]:
            if seeks and positions is not None:
                drawn = [
                    each.read([position % batches for position in positions])
                    for each, batches in zip(passes, ends, strict=True)
                ]
                return map(self._join, zip(*drawn, strict=True))
            streams = [_cycle(each) if mode == "max_size_cycle" else each for each in passes]
            return map(self._join, at_positions(itertools.islice(itertools.zip_longest(*streams), count), positions))

        return Pass(read, count, self._sources, seeks, may_repeat=lambda: all(each.may_repeat() for each in passes))

    def _join(self, items: Iterable[WeightedBatch | None]) -> WeightedBatch:
        parts = [item or WeightedBatch(None, 0, 0.0) for item in items]
        batch, original = (
            batches[0] if self._combined is None else internals.nested_like(self._combined, batches)
            for batches in ([part.batch for part in parts], [part.original for part in parts])
        )
        samples, weight = sum(part.samples for part in parts), sum(part.weight for part in parts)
        if self._count_samples and samples:
            counted = self._count_samples(batch)
            return WeightedBatch(batch, counted, counted * weight / samples, original)
        return WeightedBatch(batch, samples, weight, original)

    def sizes(self) -> list[int | None]:
        return [source.size() for source in self._sources]

    def users_objects(self) -> list[Any]:
        return [each for source in self._sources for each in source.users_objects()]

    def deliver(self, batch: Any) -> Any:
        return self.delivery.transfer(batch)

    def pass_loss(self, batch: Any, index: int) -> Tensor | None:
        return self.loss(batch, index) if self.takes_batch_index else self.loss(batch)

    def loss(self, *arguments: Any) -> Tensor | None:
        with self._trainer.precision_plugin.train_step_context():
            output = self._trainer.lightning_module.training_step(*arguments)
        return output.get("loss") if isinstance(output, Mapping) else output

    def backward(self, loss: Tensor, parameters: Sequence[Tensor]) -> None:
        """Through the module's own `backward`. What that does to `.grad` afterwards is done to v, in the real pass."""
        if not self.may_edit_gradients:
            loss.backward()
            return
        unedited: dict[Tensor, Tensor] = {}

        def note(parameter: Any) -> None:
            unedited[parameter] = parameter.grad.detach().clone()

        with ExitStack() as stack:
            for parameter in parameters:
                if parameter.requires_grad:
                    stack.enter_context(parameter.register_post_accumulate_grad_hook(note))
            self._trainer.lightning_module.backward(loss)
        if not unedited and any(parameter.grad is not None for parameter in parameters):
            raise ValueError(
                "The module's backward() assigns .grad itself, which would overwrite SVRGCallback's correction. Let "
                "it call loss.backward() or torch.autograd.backward(), and change the gradients afterwards."
            )
        for parameter in parameters:
            parameter.grad = unedited.get(parameter)

    @contextmanager
    def quiet(self) -> Iterator[None]:
        with ExitStack() as stack:  # Lightning has no switch that mutes them
            for name in ("log", "log_dict", "print"):
                stack.callback(shadow(self._trainer.lightning_module, name, _ignore))
            for logger in self._trainer.loggers:
                stack.callback(shadow(logger, "log_metrics", _ignore))
            if self._replica:
                stack.enter_context(self._replica.unsynchronized())
            yield


def _cycle(batches: Pass) -> Iterator[WeightedBatch]:
    return itertools.chain.from_iterable(itertools.repeat(batches) if batches.batches != 0 else ())


class _NoticeWeights(TorchFunctionMode):
    noticed = False

    def __torch_function__(self, func: Callable, types: Any, args: tuple = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        read = args[:1] if func in (Tensor.to, Tensor.type_as) else (args, kwargs)  # these ask only for a dtype
        if isinstance(result, Tensor | tuple) and any(isinstance(leaf, nn.Parameter) for leaf in tree_leaves(read)):
            self.noticed |= any(isinstance(leaf, Tensor) for leaf in tree_leaves(result))
        return result


class BatchTransfer:
    """A transfer hook that uses the model's weights, as a learned front end or a teacher does, is part of the loss.

    The snapshot's pass then starts from the loader's batch again, with the random numbers that the real one had.
    """

    def __init__(self, trainer: Trainer) -> None:
        self._trainer = trainer
        self.looks_for_weights, self._uses_weights = True, False
        self._raw: Any = None
        self._delivered: list[tuple[int, int]] | None = None

    def transfer(self, batch: Any) -> Any:
        """For the full pass, whose first batch is watched."""
        if not self.looks_for_weights:
            return internals.transfer_batch(self._trainer, batch)
        with _NoticeWeights() as watch:
            batch = internals.transfer_batch(self._trainer, batch)
        self.looks_for_weights, self._uses_weights = False, self._uses_weights or watch.noticed
        return batch

    def note_start(self, batch: Any, rewind: Callable[[], None]) -> None:
        """`rewind` puts the random generators back to where they are now."""
        may_be_needed = self._uses_weights or self.looks_for_weights
        self._raw, self._rewind = copy_batch(batch) if may_be_needed else batch, rewind
        self._raw_fingerprint = _fingerprint(self._raw)

    def note_end(self, batch: Any) -> None:
        self._delivered = _fingerprint(batch)

    def check_arrival(self, batch: Any) -> None:
        delivered, self._delivered = self._delivered, None
        if delivered is not None and delivered != _fingerprint(batch):
            raise RuntimeError(
                "An on_train_batch_start hook changed the batch. The full pass does not run that hook, so μ would "
                "belong to other data. Make the change in on_after_batch_transfer or in training_step."
            )

    def look_for_weights(self) -> None:
        """Where no full pass does it. The current batch is delivered once more, and dropped."""
        if self._raw is not None:
            self.transfer(copy_batch(self._raw))

    def repetition(self) -> Callable[[], Any] | None:
        """If the hooks use the weights, a function that makes the current batch as the weights of the moment would.

        That function rewinds the random generators.
        """
        if not self._uses_weights or self._raw is None:
            return None
        raw, rewind = self._raw, self._rewind
        if self._raw_fingerprint != _fingerprint(raw):
            raise RuntimeError(
                "A batch transfer hook has begun to use the model's weights, and changes its batch in place, so it "
                "cannot be repeated at the snapshot. Let it return a new batch."
            )

        def repeat() -> Any:
            rewind()
            return internals.transfer_batch(self._trainer, copy_batch(raw))

        return repeat

    def forget(self) -> None:
        self._raw = None


def _fingerprint(batch: Any) -> list[tuple[int, int]]:
    """An inference tensor has no version, and cannot be written to outside inference mode."""
    tensors = (column for column in columns(batch) if isinstance(column, Tensor))
    return [(id(tensor), 0 if tensor.is_inference() else tensor._version) for tensor in tensors]


def progress_of(trainer: Trainer) -> Progress | None:
    bar = trainer.progress_bar_callback
    if isinstance(bar, RichProgressBar):
        return _RichRow(bar)
    return None if bar is None else tqdm_bar


class _RichRow:
    """Rich owns the terminal, and would keep every redraw of another bar as a line of output."""

    def __init__(self, bar: RichProgressBar) -> None:
        self._bar: Any = bar
        self._display: Any = None

    def __call__(self, title: str, batches: int | None) -> Any:
        return self._shown(title, batches) if self._bar.progress is not None else nullcontext(lambda: None)

    @contextmanager
    def _shown(self, title: str, batches: int | None) -> Iterator[Callable[[], object]]:
        total = batches or float("inf")
        if self._display is not self._bar.progress:  # one row serves all: Lightning finds its own by their position
            self._display = self._bar.progress
            self._row = self._display.add_task(title, total=total, visible=False)
        self._display.reset(self._row, total=total, description=title, visible=True)

        def advance() -> None:
            self._display.advance(self._row)
            self._bar.refresh()

        try:
            yield advance
        finally:
            self._display.update(self._row, visible=False)
