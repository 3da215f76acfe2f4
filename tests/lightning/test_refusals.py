"""What cannot work is refused before the first step, with the way out."""

import itertools

import pytest
import torch
from helpers.oracle import DATA, QUIET, Regression, fit, loader, network
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.strategies import DeepSpeedStrategy, FSDPStrategy
from torch import nn
from torch.utils.data import DataLoader, IterableDataset

from signsvrg import SignSVRG, SVRGCallback, SVRGStrategy


class Manual(Regression):
    def __init__(self):
        super().__init__()
        self.automatic_optimization = False


class TwoOptimizers(Manual):
    def configure_optimizers(self):
        return [self.make_optimizer(layer.parameters()) for layer in self.net[::2]]


class Fetching(Regression):
    def training_step(self, dataloader_iter):
        return self.loss(*next(dataloader_iter)[0])


class EditsInHook(Regression):
    def on_train_batch_start(self, batch, batch_idx):
        batch[0].mul_(2)


class FunctionalSparse(Regression):
    def training_step(self, batch, batch_idx):
        return nn.functional.embedding(batch[2] % 6, self.net[0].weight, sparse=True).mean()


class Endless(IterableDataset):
    def __iter__(self):
        return itertools.repeat(DATA[:2])


class SingleUse(IterableDataset):
    def __init__(self):
        self.samples = iter(DATA)

    def __iter__(self):
        return self.samples


CASES = {
    "manual optimization": (Manual, loader, "Use automatic optimization"),
    "several optimizers": (TwoOptimizers, loader, "several optimizers"),
    "dataloader_iter": (Fetching, loader, r"Define training_step\(self, batch"),
    "batch edited in a hook": (EditsInHook, loader, "on_after_batch_transfer"),
    "sparse embedding": (lambda: Regression(network(nn.Embedding(3, 3, sparse=True))), loader, "sparse=False"),
    "sparse gradient": (FunctionalSparse, loader, "net.0.weight has sparse"),
    "endless": (Regression, lambda: DataLoader(Endless(), None), "reference_batches=32"),
    "generator": (Regression, lambda: (DATA[i : i + 2] for i in range(9)), "only once"),
    "single-use data set": (Regression, lambda: DataLoader(SingleUse(), 2), "only once"),
    "half weights": (lambda: Regression(network().bfloat16(), lambda p: SignSVRG(p, 0.1)), loader, "bf16-mixed"),
}


@pytest.mark.parametrize("name", CASES)
def test_refused_before_the_first_step(name):
    make_module, make_data, cure = CASES[name]
    module = make_module()
    with pytest.raises((ValueError, RuntimeError), match=cure):
        fit(module, make_data(), max_steps=3)
    assert module.trainer.global_step == 0


def test_endless_data_works_with_a_reference_set():
    assert len(fit(Regression(), DataLoader(Endless(), None), SVRGCallback(2, dataloader=loader()), max_steps=3)) == 3


def test_signsvrg_without_the_callback():
    with pytest.raises(RuntimeError, match=r"callbacks=\[SVRGCallback\(\)\]"):
        fit(Regression(optimizer=lambda p: SignSVRG(p, 0.1)), loader(), Callback())


@pytest.mark.parametrize("kind", [FSDPStrategy, DeepSpeedStrategy])
def test_sharded_strategies(kind):
    # Neither can be built without a GPU or DeepSpeed, and only the type matters.
    trainer = Trainer(**QUIET)
    trainer._accelerator_connector.strategy = object.__new__(kind)
    with pytest.raises(ValueError, match=f"{kind.__name__}.*SVRGStrategy"):
        SVRGCallback().setup(trainer, Regression(), "fit")


def test_pytorch_lightning_trainer():
    pytorch_lightning = pytest.importorskip("pytorch_lightning")

    class Module(pytorch_lightning.LightningModule):
        training_step, configure_optimizers = Regression.training_step, Regression.configure_optimizers

    refused_by_lightning = pytorch_lightning.__version__.startswith("2.5")  # before any hook of ours runs
    message = "Expected a parent" if refused_by_lightning else r"Import .* from lightning\.pytorch"
    with pytest.raises(ValueError, match=message):
        pytorch_lightning.Trainer(**QUIET, callbacks=[SVRGCallback()]).fit(Module(), loader())


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: SVRGCallback(every_n_steps=0), "every_n_steps: 0"),
        (lambda: SVRGCallback(coefficient=-1), "coefficient .*: -1"),
        (lambda: SVRGStrategy(exchange="median"), "allreduce, onebit, twobit, fp16, powersgd, topk, mean, vote"),
        (lambda: SVRGStrategy(exchange="mean", ddp_comm_hook=torch.add), "ddp_comm_hook"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises(ValueError, match=message):
        build()
