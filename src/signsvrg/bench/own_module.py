"""A user's own LightningModule and LightningDataModule as a run's subject."""

import hashlib
import inspect
import re
from collections.abc import Callable, Mapping, Sized
from functools import partial
from typing import Any

import torch
from hydra.utils import get_object, instantiate
from lightning.pytorch import LightningDataModule, LightningModule, Trainer, seed_everything
from lightning.pytorch.utilities.model_helpers import is_overridden
from omegaconf import DictConfig
from torch.utils._pytree import tree_leaves
from torch.utils.data import DataLoader, IterableDataset
from typing_extensions import override

from signsvrg.bench import UsageError
from signsvrg.bench.measure import objective_figures, summed_over_ranks
from signsvrg.bench.runs import secrets_in
from signsvrg.bench.steering import evaluated
from signsvrg.bench.subject import Figures, Subject
from signsvrg.bench.whole_batch import WholeGradient
from signsvrg.exchange.watching import shadow
from signsvrg.migrate import stamped, upgrade
from signsvrg.svrg.data import likely_samples
from signsvrg.svrg.isolation import replayed, reseed
from signsvrg.svrg.keys import content_key


def _build(section: DictConfig, kind: type, key: str) -> Any:
    """`name` and `epochs` are ours, unless the class asks for them."""
    wanted = inspect.signature(get_object(section._target_)).parameters
    arguments = {name: value for name, value in section.items() if name in wanted or name not in ("name", "epochs")}
    if not isinstance(built := instantiate(DictConfig(arguments, parent=section), _convert_="all"), kind):
        raise UsageError(f"{key}._target_ gives a {type(built).__name__}. Name a {kind.__name__} of lightning.pytorch.")
    return built


def _under_one_seed(action: Callable, *arguments: Any, **keywords: Any) -> Any:
    """As for our own tasks, the data and its splits do not depend on the run's seed."""
    with replayed():
        reseed(0)
        return action(*arguments, **keywords)


def _data_module(config: DictConfig) -> LightningDataModule:
    data = _under_one_seed(_build, config.data, LightningDataModule, "data")
    shadow(data, "setup", partial(_under_one_seed, data.setup))
    return data


class OwnData:
    """What a DataModule gives, from one reading of all of it."""

    def __init__(self, config: DictConfig) -> None:
        data, self.sizes, digest = _data_module(config), dict.fromkeys(("train", "val", "test"), 0), hashlib.sha256()
        _under_one_seed(data.prepare_data)
        for split, stage in ("train", "fit"), ("val", None), ("test", "test"):
            if is_overridden(f"{split}_dataloader", data):
                if stage:
                    data.setup(stage)
                digest.update(split.encode())
                _under_one_seed(self._read, getattr(data, f"{split}_dataloader"), split, digest)
        if not self.sizes["train"]:
            raise UsageError(f"{config.data._target_} has no training data. Give it a train_dataloader.")
        self.fingerprint = self.content = digest.hexdigest()[:16]

    def _read(self, get_loader: Callable[[], Any], split: str, digest: Any) -> None:
        loader = get_loader()
        try:
            is_one = isinstance(loader, Sized) and len(loader) >= 0
        except TypeError:  # a DataLoader of a stream
            is_one = False
        if not is_one or (
            isinstance(loader, list | tuple | Mapping) and any(isinstance(x, DataLoader) for x in tree_leaves(loader))
        ):
            raise UsageError(f"A benchmark needs one {split}_dataloader, which has a length. Return such a one.")
        if isinstance(loader, DataLoader) and not isinstance(loader.dataset, IterableDataset):  # in the data's order
            size = None if loader.batch_sampler is None else loader.batch_size or 1
            loader = DataLoader(loader.dataset, size, num_workers=loader.num_workers, collate_fn=loader.collate_fn)
        for batch in loader:
            digest.update(content_key(batch, may_wait=True) or b"")
            self.sizes[split] += likely_samples(batch)

    def describe(self) -> str:
        return "{train:,} samples to train on, {val:,} to validate and {test:,} to test".format(**self.sizes)


class OwnSubject(Subject):
    resumes_within_epochs = False

    def __init__(self, config: DictConfig, found: OwnData, trainer: Trainer) -> None:
        self.data, self.size, self.validated, self.full_pass = _data_module(config), found.sizes["train"], {}, None
        seed_everything(config.seed, workers=True, verbose=False)
        self.module = _build(config.model, LightningModule, "model")
        self.large_batches, self._seed, self._ranks = self.data.train_dataloader, config.seed, trainer.world_size
        self._sizes, self._batches, self._has_secrets = found.sizes, list[Any](), bool(secrets_in(config))
        self._whole: WholeGradient | None = None
        if config.fixed_batches:
            self.full_pass = partial(self._fixed_batches, self.data.train_dataloader)
            shadow(self.data, "train_dataloader", self._shuffled_fixed_batches)

    def _fixed_batches(self, get_loader: Callable[[], Any]) -> list[Any]:
        self._batches = self._batches or _under_one_seed(lambda: list(get_loader()))
        return self._batches

    def _shuffled_fixed_batches(self) -> DataLoader:
        batches: Any = self.full_pass()  # type: ignore[operator, misc]
        return DataLoader(batches, batch_size=None, shuffle=True)

    @override
    def samples_in(self, batch: Any, index: int) -> int:
        return likely_samples(batch) * self._ranks

    @override
    def training_set_figures(self, trainer: Trainer) -> Figures:
        self._whole = self._whole or _under_one_seed(WholeGradient, trainer, self.large_batches)
        with evaluated(trainer):
            loss, gradient, own = self._whole()
            samples = float(summed_over_ranks(trainer, torch.tensor(float(own))))
            means = {parameter: total / samples for parameter, total in gradient.items()}
            figures = objective_figures(trainer, loss / samples, means, {})
        return {"train_loss": float(summed_over_ranks(trainer, torch.tensor(loss / samples)))} | figures

    @override
    def held_out_figures(self, trainer: Trainer) -> Figures:
        figures: Figures = {}
        for split, step, evaluate in ("val", "validation_step", trainer.validate), ("test", "test_step", trainer.test):
            if self._sizes[split] and is_overridden(step, self.module):
                (logged,) = evaluate(self.module, datamodule=self.data, verbose=False) or [{}]
                figures |= _by_our_names(trainer, logged, split)
        return figures

    @override
    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.validated = {} if trainer.sanity_checking else _by_our_names(trainer, trainer.callback_metrics, "val")

    @override
    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Or a resumed run would draw the first epoch's numbers again."""
        devices = [] if pl_module.device.type == "cpu" else [pl_module.device]
        reseed(hash((self._seed, trainer.current_epoch, trainer.global_rank)) % 2**62, devices)

    @override
    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(stamped("run_checkpoint", {}))
        for key in ("hyper_parameters", "datamodule_hyper_parameters") if self._has_secrets else ():
            checkpoint.pop(key, None)

    @override
    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(upgrade("run_checkpoint", checkpoint))


def _by_our_names(trainer: Trainer, logged: Mapping[str, Any], split: str) -> Figures:
    """From such names as val/loss and val_acc. It takes the ranks' mean, since each may have logged its own."""
    found = {name: re.fullmatch(rf"{split}[_/](loss|acc|accuracy)(_epoch)?", name) for name in sorted(logged)}
    return {
        f"{split}_{'loss' if match[1] == 'loss' else 'accuracy'}": float(
            summed_over_ranks(trainer, torch.as_tensor(logged[name]).detach().clone()) / trainer.world_size
        )
        for name, match in found.items()
        if match
    }
