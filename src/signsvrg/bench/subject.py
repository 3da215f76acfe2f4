"""What a run trains and measures: one of our tasks (`learner.py`), or a user's own modules (`own_module.py`)."""

from abc import ABC, abstractmethod
from typing import Any

from lightning.pytorch import Callback, LightningDataModule, LightningModule, Trainer

from signsvrg.comm.fsdp import local
from signsvrg.lightning.objective import Data
from signsvrg.norms import first_non_finite, non_finite_error

Figures = dict[str, float]


class Subject(Callback, ABC):
    module: LightningModule
    data: LightningDataModule
    size: int  # of the training data, in samples
    full_pass: Data | None  # the batches that a snapshot reads, if they are not those of training
    large_batches: Data  # the training data again, for a pass that takes no step
    resumes_within_epochs: bool
    validated: Figures  # by the last validation, until a row of the log takes them

    @abstractmethod
    def samples_in(self, batch: Any, index: int) -> int:
        """On all ranks together."""

    def batch_figures(self, trainer: Trainer, outputs: Any, batch: Any) -> Figures:
        return {}

    @abstractmethod
    def training_set_figures(self, trainer: Trainer) -> Figures:
        """The loss, the objective and its gradient's norms."""

    @abstractmethod
    def held_out_figures(self, trainer: Trainer) -> Figures:
        """The only place where the test data is read."""


def require_finite(trainer: Trainer) -> None:
    """For when the clock stands still. A check in every step would slow just the baselines, since ours is free."""
    module = trainer.lightning_module
    alone = getattr(trainer.strategy, "sync_every", 1) > 1  # a round's end then stops all ranks together
    name = None if alone else first_non_finite({name: local(p) for name, p in module.named_parameters()})
    if module.device_mesh is not None and trainer.strategy.reduce_boolean_decision(bool(name), all=False):
        name = name or "another rank's shard"
    if name is not None:
        raise non_finite_error(name, trainer.global_step, "value")
