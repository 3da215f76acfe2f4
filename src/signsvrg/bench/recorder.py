"""Counts what training costs, and writes the rows of the log."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from typing_extensions import override

from signsvrg.bench import UsageError
from signsvrg.bench.measure import link_costs
from signsvrg.bench.runs import COLUMNS, DIAGNOSED, History
from signsvrg.bench.subject import Subject, require_finite
from signsvrg.bench.whole_batch import WholeBatch
from signsvrg.comm.link import Traffic
from signsvrg.devices import wait_for_stream
from signsvrg.lightning import SVRGCallback

_SHOWN = {"batch_loss": ".4g", "train_loss": ".4g", "val_loss": ".4g", "val_accuracy": ".2%", "seconds": ".1f"}
_OF_ISLANDS = ("agreement", "conflict")  # attributes of our strategies, which have values under local steps


class Recorder(Callback):
    """`seconds` runs only while training does: loading, steps, snapshots and exchange, but no evaluation or
    diagnosis.

    `run_seconds` runs from the launch, through evaluations and saves. A resumed run adds to its checkpoint's.
    """

    def __init__(
        self,
        subject: Subject,
        reducer: SVRGCallback | None,
        whole_batch: WholeBatch | None,
        history_path: Path,
        publish: Callable[[dict[str, float]], None],
        measure_every_n_epochs: int,
        writes: bool,
        launched: float,
        budget: int | None,
    ) -> None:
        self._subject, self._reducer, self._whole_batch, self._publish = subject, reducer, whole_batch, publish
        self._history_path, self._measure_every = history_path, measure_every_n_epochs
        self._history: History | None = None
        self._writes, self._launched = writes, launched
        self._traffic, self._waited = Traffic(), 0.0
        self._totals: dict[str, Any] = {"samples": 0, "repeated": 0, "spared": 0, "rows": 0, "costs": {}, "ranks": None}
        self._totals |= {"seconds": 0.0, "waited": 0.0, "diagnosis_seconds": 0.0}
        self._started: float | None = None
        self._last_step = self._snapshots = self._spared = 0
        self._lr = 0.0
        self._batch_scores: dict[str, float] = {}
        self._measured: dict[str, float] = {}
        self._passes, self._has_ended_epoch = 0, False
        self._budget = budget  # of gradient evaluations
        self._diagnosed = 0  # the reducer's count of evaluations at the last row with a diagnosis
        self._diagnosis_seconds = 0.0
        self._logged: dict[str, torch.Tensor] = {}
        self.last_row: dict[str, float] = {}

    @property
    def costs(self) -> dict[str, Any]:
        """As of the last row. A run that is killed just before its result is written finds them in the checkpoint."""
        return self._totals["costs"]

    @property
    def gradient_evaluations(self) -> int:
        """The callback's own total takes every rank's batch to be as large as its own. This one is exact."""
        passed, reduction = self._totals["samples"] + self._totals["repeated"], self._reduction()
        if not reduction:
            return passed
        extra = passed - self._totals["spared"] + reduction["full_pass_samples"] + reduction.get("repeated_samples", 0)
        return passed + extra

    @property
    def share_of_budget(self) -> float:
        return self.gradient_evaluations / self._budget if self._budget else 0.0

    def training_set_figures(self, trainer: Trainer) -> dict[str, float]:
        if not self._measured:
            self._measured = self._subject.training_set_figures(trainer)
        return self._measured

    @override
    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if topology := getattr(trainer.strategy, "topology", None):
            self._traffic = topology.traffic
        before, self._totals["ranks"] = self._totals["ranks"] or trainer.world_size, trainer.world_size
        if before != trainer.world_size and trainer.local_rank == 0:
            print(
                f"From step {trainer.global_step:,} on, {trainer.world_size} ranks share the data of {before}.",
                flush=True,
            )
        if self._writes:
            self._history = History(self._history_path, self._totals["rows"])
        self._last_step = trainer.global_step
        self._snapshots = self._reduction().get("snapshots", 0)
        self._spared = self._reduction().get("spared_samples", 0)
        self._diagnosed = self._reduction().get("diagnosis_evaluations", 0)
        trainer.should_stop |= self.share_of_budget >= 1
        self.start_clock()

    @override
    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.start_clock()

    @override
    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int) -> None:
        self.start_clock()
        self._measured, self._passes = {}, 0

    @override
    def on_before_backward(self, trainer: Trainer, pl_module: LightningModule, loss: torch.Tensor) -> None:
        self._lr = trainer.optimizers[0].param_groups[0]["lr"]
        self._passes += 1
        if self._passes > 1 and trainer.accumulate_grad_batches > 1:
            raise UsageError(
                "This optimizer asks for a second gradient, and Lightning can repeat only the last of the accumulated "
                "batches. Raise data.batch_size in place of trainer.accumulate_grad_batches."
            )

    @override
    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        size, passes = self._subject.samples_in(batch, batch_idx), self._passes
        if self._whole_batch:
            size, passes = self._subject.size, self._whole_batch.passes
        self._totals["samples"] += size
        self._totals["repeated"] += size * (passes - 1)  # as SAM or L-BFGS do
        stepped, self._last_step = trainer.global_step > self._last_step, trainer.global_step
        reduction = self._reduction()
        spared, self._spared = self._spared, reduction.get("spared_samples", 0)
        self._totals["spared"] += size * (self._spared > spared)  # g̃ was stored, or not needed
        snapshots = reduction.get("snapshots", 0)
        is_new = snapshots > self._snapshots or reduction.get("diagnosis_evaluations", 0) > self._diagnosed
        trainer.should_stop |= stepped and self.share_of_budget >= 1
        every = trainer.log_every_n_steps  # type: ignore[attr-defined]
        self._has_ended_epoch = last = ends_epoch(trainer, batch_idx)
        if last or (stepped and (is_new or (every and trainer.global_step % every == 0))):
            self.stop_clock(pl_module)
            self._snapshots = snapshots
            self._batch_scores = self._subject.batch_figures(trainer, outputs, batch)
            if not last:  # the epoch's own row follows
                self._write(trainer, {})
                self.start_clock()

    @override
    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.stop_clock(pl_module)

    @override
    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Left for the next row, a validation within an epoch would be credited to a later step.
        if trainer.state.fn == "fit" and not (trainer.sanity_checking or self._has_ended_epoch):
            self._write(trainer, {})

    @override
    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.stop_clock(pl_module)
        due = self._measure_every and (trainer.current_epoch + 1) % self._measure_every == 0
        self._write(trainer, self.training_set_figures(trainer) if due else {})

    @override
    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if getattr(trainer.strategy, "sync_every", 1) > 1:  # a short last round ends after the last row
            self.costs.update(self._link_costs(trainer))

    def _link_costs(self, trainer: Trainer) -> dict[str, Any]:
        costs = link_costs(trainer, self._totals["waited"])
        waited = costs.pop("link_wait_seconds")
        return costs | {"link_wait_share": waited and waited / self._totals["seconds"], "run_seconds": self.run_seconds}

    @property
    def run_seconds(self) -> float:
        return time.perf_counter() - self._launched

    def start_clock(self) -> None:
        if self._started is None:
            self._started, self._waited = time.perf_counter(), self._traffic.wait_seconds

    def stop_clock(self, pl_module: LightningModule) -> None:
        if self._started is not None:
            wait_for_stream(pl_module.device)
            before, self._diagnosis_seconds = self._diagnosis_seconds, self._reduction().get("diagnosis_seconds", 0.0)
            self._totals["diagnosis_seconds"] += (apart := self._diagnosis_seconds - before)
            self._totals["seconds"] += time.perf_counter() - self._started - apart
            self._totals["waited"] += self._traffic.wait_seconds - self._waited
            self._started = None

    def _reduction(self) -> dict[str, Any]:
        return self._reducer.metrics() if self._reducer else {}

    def _write(self, trainer: Trainer, figures: dict[str, float]) -> None:
        subject, reduction = self._subject, self._reduction()
        require_finite(trainer)
        self._totals["costs"] = costs = {
            "epoch": self._totals["samples"] / subject.size,
            "step": trainer.global_step,
            "gradient_evaluations": self.gradient_evaluations,
            "passes": self.gradient_evaluations / subject.size,
            **self._link_costs(trainer),
            "seconds": self._totals["seconds"],
            "snapshots": reduction.get("snapshots", 0),
            "rejected_steps": reduction.get("rejected_steps", 0),
        }
        before, self._diagnosed = self._diagnosed, reduction.get("diagnosis_evaluations", 0)
        if self._diagnosed:
            costs["diagnosis_evaluations"] = self._diagnosed
            costs["diagnosis_seconds"] = self._totals["diagnosis_seconds"]
        shown = (*COLUMNS, *(DIAGNOSED if self._diagnosed > before else ()))
        row = {
            **{name: value for name, value in (reduction | costs).items() if name in shown},
            "lr": self._lr,
            "ranks": trainer.world_size,
            **{name: value for name in _OF_ISLANDS if (value := getattr(trainer.strategy, name, None)) is not None},
            **self._batch_scores,
            **subject.validated,
            **figures,
            **self._newly_logged(trainer),
        }
        subject.validated, self.last_row = {}, row
        self._totals["rows"] += 1
        if self._history:
            self._history.append(row)
            self._publish(row)

    def _newly_logged(self, trainer: Trainer) -> dict[str, float]:
        """What users' modules and callbacks have logged since the last row. Lightning keeps old figures too."""
        before, self._logged = self._logged, dict(trainer.callback_metrics)
        return {
            f"logged/{name}" if name in (*COLUMNS, *DIAGNOSED) else name: float(value)
            for name, value in self._logged.items()
            if name not in ("val_loss", "val_accuracy") and not (name in before and value.is_set_to(before[name]))
        }

    @override
    def state_dict(self) -> dict[str, Any]:
        return self._totals | {"run_seconds": self.run_seconds}

    @override
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._totals = state_dict
        self._launched -= state_dict["run_seconds"]


def ends_epoch(trainer: Trainer, batch_idx: int) -> bool:
    stops = trainer.should_stop and not (trainer.min_epochs or trainer.min_steps)
    return stops or batch_idx + 1 >= trainer.num_training_batches or trainer.global_step == trainer.max_steps


class EpochLines(Callback):
    """Prints each epoch's last row, as progress for a log file."""

    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder

    @override
    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        row = self._recorder.last_row
        figures = [f"{name.replace('_', ' ')} {row[name]:{style}}" for name, style in _SHOWN.items() if name in row]
        if row.get("link_bits_sent"):
            figures += [f"link {row['link_bits_sent'] / 1e6:,.1f} Mbit", f"waiting for it {row['link_wait_share']:.0%}"]
        if trainer.local_rank == 0:
            print(f"Epoch {trainer.current_epoch + 1}, step {trainer.global_step:,}: {', '.join(figures)}", flush=True)
