"""Exceptions, signals and bad numbers in the middle of a step."""

import math
import signal

import pytest
import torch
from helpers.oracle import Regression, fit, loader, network
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn

from signsvrg import SignSVRG, SVRGCallback, in_extra_pass
from signsvrg.lightning.checkpoints.files import AtomicCheckpointIO


class Interrupted(Regression):
    """Acts in an extra pass of one step, and remembers the true state from just before."""

    def __init__(self, step, action):
        super().__init__(network(nn.BatchNorm1d(6)))
        self.at, self.action, self.truth = step, action, None

    def on_train_batch_start(self, batch, batch_idx):
        if self.global_step == self.at:
            self.truth = {name: value.clone() for name, value in self.state_dict().items()}

    def training_step(self, batch, batch_idx):
        loss = self.loss(*batch)
        if in_extra_pass() and self.global_step == self.at and self.action:
            action, self.action = self.action, None
            action(self)
        return loss


def fail(module):
    raise OSError("disk on fire")


@pytest.mark.parametrize("step", [2, 3], ids=["snapshot pass", "full pass"])
@pytest.mark.parametrize(
    ("action", "error"),
    [
        (fail, OSError),
        (lambda module: signal.raise_signal(signal.SIGINT), SystemExit),
        (lambda module: module.trainer.save_checkpoint("wrong.ckpt"), RuntimeError),
    ],
    ids=["exception", "Ctrl-C", "checkpoint"],
)
def test_the_model_and_its_checkpoint_keep_the_true_weights(tmp_path, step, action, error):
    module, handler = Interrupted(step, action), signal.getsignal(signal.SIGINT)
    saver = ModelCheckpoint(tmp_path, filename="saved", save_on_exception=True)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(error):
            fit(module, loader(), callbacks=[saver], enable_checkpointing=True)
    finally:
        signal.signal(signal.SIGINT, handler)
    torch.testing.assert_close(module.state_dict(), module.truth, rtol=0, atol=0)
    torch.testing.assert_close(torch.load("saved.ckpt", weights_only=True)["state_dict"], module.truth, rtol=0, atol=0)
    assert not (tmp_path / "wrong.ckpt").exists()
    assert not in_extra_pass()


@pytest.mark.parametrize("step", [2, 3])
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1])
def test_a_signal_handler_that_saves_sees_the_true_weights(step, number):
    module = Interrupted(step, lambda module: signal.raise_signal(number))
    handler = signal.signal(number, lambda *_: module.trainer.save_checkpoint("signal.ckpt"))
    try:
        fit(module, loader())
    except SystemExit:
        assert number == signal.SIGTERM
    finally:
        signal.signal(number, handler)
    torch.testing.assert_close(torch.load("signal.ckpt", weights_only=True)["state_dict"], module.truth, rtol=0, atol=0)


def sign_svrg(parameters):
    return SignSVRG(parameters, 0.02, period=2.5)


@pytest.mark.parametrize("optimizer", [None, sign_svrg])
@pytest.mark.parametrize("clipping", [None, "norm", "value"])
@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_bad_gradient_stops_training_and_the_checkpoint_stands(tmp_path, optimizer, clipping, value):
    class Poisoned(Regression):
        def training_step(self, batch, batch_idx):
            poisoned = self.global_step == 7 and not in_extra_pass()
            return self.loss(*batch) + self.net[2].bias.sum() * (value if poisoned else 0)

    options = {"gradient_clip_val": 1.0, "gradient_clip_algorithm": clipping} if clipping else {}
    saver = ModelCheckpoint(tmp_path, filename="good")
    with pytest.raises(FloatingPointError, match=r"step 7 .*net\.2\.bias"):
        fit(Poisoned(optimizer=optimizer), loader(), callbacks=[saver], enable_checkpointing=True, **options)
    assert torch.load("good.ckpt", weights_only=True)["global_step"] == 5


def test_bad_sample_in_the_full_pass_is_named():
    class Poisoned(Regression):
        def training_step(self, batch, batch_idx):
            return self.loss(*batch) * (math.nan if 22 in batch[2] else 1)

    with pytest.raises(FloatingPointError, match=r"step 0 the full gradient .*net\.0\.weight"):
        fit(Poisoned(), loader())


def test_resume_is_exact_and_the_checkpoint_is_versioned():
    whole, first, second = (Regression(network(nn.BatchNorm1d(6)), sign_svrg) for _ in range(3))
    fit(whole, loader(shuffle=False), counted := SVRGCallback(), max_epochs=5)
    fit(first, loader(shuffle=False), SVRGCallback())
    first.trainer.save_checkpoint("half.ckpt")
    stored = torch.load("half.ckpt", weights_only=True)
    assert stored["callbacks"]["SVRGCallback"]["format_version"] == 3
    assert stored["optimizer_states"][0]["signsvrg"]["format_version"] == 2
    fit(second, loader(shuffle=False), resumed := SVRGCallback(), max_epochs=5, fit_options={"ckpt_path": "half.ckpt"})
    torch.testing.assert_close(second.state_dict(), whole.state_dict(), rtol=0, atol=0)
    assert resumed.metrics() == counted.metrics()
    assert isinstance(second.trainer.strategy.checkpoint_io, AtomicCheckpointIO)


def test_failed_write_leaves_the_old_checkpoint(tmp_path):
    AtomicCheckpointIO().save_checkpoint({"step": 1}, tmp_path / "last.ckpt")
    with pytest.raises(TypeError):
        AtomicCheckpointIO().save_checkpoint({"step": (step for step in "2")}, tmp_path / "last.ckpt")
    assert torch.load("last.ckpt") == {"step": 1}
    assert [file.name for file in tmp_path.iterdir()] == ["last.ckpt"]
