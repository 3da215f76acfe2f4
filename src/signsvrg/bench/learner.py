"""One of our tasks as an ordinary LightningModule, which knows nothing of snapshots, and as a run's subject."""

from typing import Any

from hydra.utils import instantiate
from lightning.pytorch import LightningModule, Trainer, seed_everything
from omegaconf import DictConfig
from torch import Tensor
from typing_extensions import override

from signsvrg.bench.feed import Feed
from signsvrg.bench.measure import Scores, measure, shard_network
from signsvrg.bench.subject import Figures, Subject
from signsvrg.bench.task import Batch, Task
from signsvrg.migrate import stamped, upgrade


class Learner(LightningModule):
    """`Steering` gives it its optimizer."""

    def __init__(self, config: DictConfig, data: Feed) -> None:
        super().__init__()
        seed_everything(config.seed, verbose=False)
        self.network = data.task.build_network(instantiate(config.model.network, _convert_="all"))
        self._data, self._compiled, self._l2, self._l2_biases = data, config.compile, config.l2, config.l2_biases
        self._accumulates_epoch = config.full_batch and not config.sets_own_step
        self._validation = Scores(self._data.task)
        self.validated: Figures = {}

    @override
    def configure_model(self) -> None:
        if self.device_mesh is not None:
            shard_network(self.network, self.device_mesh["data_parallel"])
        if self._compiled:
            self.network.compile()  # in place, which keeps the parameters' names

    @override
    def forward(self, inputs: Tensor) -> Tensor:
        return self.network(inputs)

    def penalties(self) -> dict[Tensor, float]:
        """Each weight w that has one adds half of its value times ‖w‖² to the objective."""
        penalized = (p for p in self.parameters() if p.requires_grad and (p.dim() > 1 or self._l2_biases))
        return dict.fromkeys(penalized, self._l2) if self._l2 else {}

    @override
    def training_step(self, batch: Batch, batch_idx: int) -> dict[str, Tensor]:
        inputs, targets = batch
        outputs = self(inputs)
        loss = self._data.objective(outputs, targets)
        for weight, strength in self.penalties().items():
            loss = loss.add(weight.square().sum(), alpha=strength / 2)
        if self._accumulates_epoch:  # accumulation and DDP weight all batches alike, and the last one is short
            loss = loss * len(targets) * len(self._data.batches) * self.trainer.world_size / len(self._data.task.train)
        return {"loss": loss, "outputs": outputs.detach()}

    @override
    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        self._validation.add(self(batch[0]), batch[1])

    @override
    def on_validation_epoch_end(self) -> None:
        scores, self._validation = self._validation.of_all_ranks(self.trainer, "val"), Scores(self._data.task)
        if not self.trainer.sanity_checking:
            self.validated = scores
            self.log_dict(scores, prog_bar=True, logger=False)


class TaskSubject(Subject):
    module: Learner
    data: Feed
    resumes_within_epochs = True

    def __init__(self, config: DictConfig, task: Task, trainer: Trainer) -> None:
        self.data = Feed(task, config, trainer.global_rank, trainer.world_size)
        self.module, self.size, self.validated = Learner(config, self.data), len(task.train), {}
        self.full_pass, self.large_batches = self.data.full_pass_dataloader, self.data.large_batches
        self._measured_on = task.train.spaced(config.measure_samples)
        self._augments_test = config.data.get("test_time_augmentation")
        if len(task.val) < trainer.world_size:
            trainer.limit_val_batches = 0

    @override
    def samples_in(self, batch: Any, index: int) -> int:
        return self.data.batches.global_sizes[index]

    @override
    def batch_figures(self, trainer: Trainer, outputs: Any, batch: Any) -> Figures:
        scores = Scores(self.data.task)
        scores.add(outputs["outputs"], batch[1])
        return scores.of_all_ranks(trainer, "batch")

    @override
    def training_set_figures(self, trainer: Trainer) -> Figures:
        return measure(trainer, self.data, self._measured_on, "train", self.module.penalties)

    @override
    def held_out_figures(self, trainer: Trainer) -> Figures:
        data, task = self.data, self.data.task
        figures = measure(trainer, data, task.test, "test") | measure(trainer, data, task.val, "val")
        if self._augments_test:
            figures["test_accuracy_tta"] = measure(trainer, data, task.test, "test", views=True)["test_accuracy"]
        return figures

    @override
    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.validated = {} if trainer.sanity_checking else self.module.validated

    @override
    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        self.data.batches.done = batch_idx + 1

    @override
    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.data.batches.finish_epoch()

    @override
    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        # Not on the loader, whose state Lightning ignores when it resumes at an epoch's end.
        position = {"epoch": self.data.batches.epoch, "done": self.data.batches.done}
        checkpoint.update(stamped("run_checkpoint", {"position": position}))

    @override
    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(upgrade("run_checkpoint", checkpoint))  # in place, since the callbacks read it next
        position = checkpoint["position"]
        self.data.batches.epoch, self.data.batches.done = position["epoch"], position["done"]
