"""Local steps under Lightning and train.py."""

import os
import signal
from pathlib import Path

import pytest
import torch
from helpers.local_steps_oracle import Bowl, H, transcription, vector
from helpers.oracle import QUIET
from helpers.processes import Job, on_ranks, once
from helpers.runs import TIMES, rows, train, weights
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import StochasticWeightAveraging
from lightning.pytorch.plugins import MixedPrecision
from torch.utils.data import DataLoader

from signsvrg import SVRGCallback, SVRGStrategy
from signsvrg.bench import UsageError

LOCAL = {"correct_drift": True, "outer_momentum": 0.5}


class Valley(LightningModule):
    def __init__(self, dtype=torch.float64, fused=None, overflow_at=None):
        super().__init__()
        self.bowl, self.fused, self.overflow_at = Bowl(int(os.environ.get("RANK", 0)), dtype), fused, overflow_at
        self.seen = {"validation": [], "end": [], "test": []}

    def training_step(self, batch, batch_idx):
        return self.bowl() * (torch.inf if (self.global_rank, self.global_step) == self.overflow_at else 1)

    def validation_step(self, batch, batch_idx):
        pass

    def on_validation_start(self):
        self.seen["validation"].append(vector(self.bowl))

    def on_train_end(self):
        self.seen["end"].append(vector(self.bowl))

    def test_step(self, batch, batch_idx):
        self.seen["test"].append(vector(self.bowl))

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters(), 0.01, fused=self.fused)


def fit(model, exchange="allreduce", epochs=2, resume=None, ranks=2, **options):
    """An epoch is 7 steps of 2 batches, so each ends in mid-round."""
    options = {"max_epochs": epochs, "accumulate_grad_batches": 2, "use_distributed_sampler": False, **options}
    strategy = SVRGStrategy(exchange, sync_every=H, **LOCAL)
    trainer = Trainer(**QUIET | options, strategy=strategy, devices=ranks, num_sanity_val_steps=0)
    trainer.fit(model, DataLoader(range(14)), DataLoader(range(1)), ckpt_path=resume)
    return trainer


class Save(Callback):
    def on_train_epoch_end(self, trainer, module):
        trainer.save_checkpoint(f"{trainer.current_epoch}.ckpt")


def fits():
    fit(model := Valley(), callbacks=[Save()]).test(model, DataLoader(range(1)), verbose=False)
    found = {"seen": model.seen, "stored": torch.load("0.ckpt", weights_only=True)["state_dict"]["bowl.x"]}
    fit(model := Valley(), resume="1.ckpt")
    found["nothing left to train"] = vector(model.bowl)
    for fused in (False, True):
        endings = []
        for options in ({"limit_val_batches": 0}, {"callbacks": [Save()]}, {"resume": "0.ckpt"}):
            model = Valley(torch.float32, fused, overflow_at=(1, 5))
            scaler = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))
            trainer = fit(model, "onebit", plugins=[scaler], **options)
            endings.append((vector(model.bowl), trainer.strategy.bits_sent, scaler.scaler.get_scale()))
        found[fused] = endings
    fit(Valley(), "onebit", epochs=H, callbacks=[Save()]).save_checkpoint("ended.ckpt")  # where a round ends too
    for resume in (None, f"{H - 1}.ckpt", "ended.ckpt"):
        fit(model := Valley(), "onebit", epochs=H + 1, resume=resume)
        found.setdefault("between rounds", []).append(vector(model.bowl))
    return found


@once
def outcomes():
    return on_ranks(2, fits)


def test_validation_checkpoints_the_end_and_the_test_see_the_agreed_model():
    half, whole = (transcription(2, "adamw", steps, **LOCAL) for steps in (7, 14))
    for own in outcomes():
        torch.testing.assert_close(own["seen"], {"validation": [half, whole], "end": [whole], "test": [whole]})
        assert torch.equal(own["stored"].flatten(), own["seen"]["validation"][0][: own["stored"].numel()])
        assert torch.equal(own["nothing left to train"], own["seen"]["end"][0])


@pytest.mark.parametrize("fused", [False, True])
def test_with_an_overflow_on_one_rank_a_checkpoint_changes_nothing_and_resumes(fused):
    for rank, own in enumerate(outcomes()):
        calm, *others = own[fused]
        torch.testing.assert_close(others, [calm] * 2, rtol=0, atol=0)
        assert torch.equal(calm[0], outcomes()[0][fused][0][0])
        assert calm[2] == 2 ** (16 - rank)


def test_a_checkpoint_between_rounds_resumes_exactly_even_from_after_the_end():
    calm, *resumed = outcomes()[0]["between rounds"]
    torch.testing.assert_close(resumed, [calm] * 2, rtol=0, atol=0)


def save_on_three():
    fit(Valley(), epochs=1, ranks=3, callbacks=[Save()])


def resume_on_two():
    fit(model := Valley(), resume="0.ckpt")
    return vector(model.bowl)


def test_another_number_of_ranks_starts_a_round_from_the_agreed_model():
    on_ranks(3, save_on_three)
    first, second = on_ranks(2, resume_on_two)
    assert torch.equal(first, second)
    stored = torch.load("0.ckpt", weights_only=True)["state_dict"]["bowl.x"].flatten()
    assert 0 < (first[: len(stored)] - stored).abs().max() < 0.3


def refused(callback):
    with pytest.raises(ValueError) as error:
        fit(Valley(), ranks=1, callbacks=[callback])
    return str(error.value)


def test_refusals():
    assert "correct_drift=True" in on_ranks(1, refused, SVRGCallback())[0]
    assert "sync_every=1" in on_ranks(1, refused, StochasticWeightAveraging(0.1))[0]
    for options, cure in [({"outer_lr": 0.7}, "Raise sync_every"), ({"exchange": "mean", "sync_every": 2}, "'onebit'")]:
        with pytest.raises(ValueError, match=cure):
            SVRGStrategy(**options)
    with pytest.raises(UsageError, match="optimizer=adamw"):
        train("run", "sync_every=8")


class Kill(Callback):
    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == 17 and Path("armed").exists():
            os.kill(os.getpid(), signal.SIGKILL)


def test_train_py_with_batchnorm_resumes_in_mid_round_after_sigkill():
    settings = (
        "optimizer=adamw",
        "model=cnn",
        "model.network.widths=[4,8]",
        "trainer.max_epochs=2",
        "trainer.devices=2",
    )
    settings += (
        "exchange=onebit",
        "sync_every=4",
        "correct_drift=true",
        "outer_momentum=0.3",
        "schedule.warmup_steps=3",
    )
    settings += ("data.partition=by_label", "trainer.callbacks=[{_target_: test_local_steps_fits.Kill}]")
    Path("armed").touch()
    assert Job(2, train, "killed", *settings, "checkpoint_every_n_steps=3").exit_codes() == [-signal.SIGKILL] * 2
    Path("armed").unlink()
    assert torch.load("killed/checkpoints/last.ckpt", weights_only=True)["global_step"] == 15
    resumed, calm = (on_ranks(2, train, name, *settings)[0] | dict.fromkeys(TIMES) for name in ("killed", "calm"))
    assert resumed == calm
    assert calm["test_accuracy"] > 0.2
    assert calm["val_loss"] == pytest.approx(float(rows("calm")[-1]["val_loss"]))
    torch.testing.assert_close(weights("killed"), weights("calm"), rtol=0, atol=0)
    assert rows("killed") == rows("calm")
