"""A run that is stopped or killed, and started again, ends as if nothing had happened."""

import json
import os
import pickle
import random
import signal
import time
from pathlib import Path

import pytest
import torch
from filelock import FileLock
from helpers.processes import Job, on_ranks
from helpers.runs import TIMES, rows, train, weights
from helpers.stopped_runs import train_until

from signsvrg.bench import UsageError

SETTINGS = (
    *("model=cnn", "model.network.widths=[4]", "data.augment=true", "optimizer.period=3", "trainer.max_epochs=4"),
    *("checkpoint_every_n_steps=3", "trainer.log_every_n_steps=2"),
)
DISTRIBUTED = {1: (), 2: ("trainer.devices=2", "exchange=mean", "data.partition=by_label")}


def assert_same_run(folder, other):
    torch.testing.assert_close(weights(folder), weights(other), rtol=0, atol=0)
    assert rows(folder) == rows(other)
    first, second = (
        json.loads(Path(each, "result.json").read_text()) | dict.fromkeys(TIMES) for each in (folder, other)
    )
    assert first == second


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.long)])
def test_sigkill(ranks):
    settings, moments = (*SETTINGS, *DISTRIBUTED[ranks]), random.Random(ranks)
    on_ranks(ranks, train, "calm", *settings)
    for moment in ("full pass", "step", "checkpoint", "snapshot pass", "full pass", "checkpoint"):
        count = moments.randint(2, 3 if moment == "checkpoint" else 9)
        assert (
            -signal.SIGKILL in Job(ranks, train_until, moment, count, signal.SIGKILL, "killed", *settings).exit_codes()
        )

    history = Path("killed/metrics.csv")
    job, size = Job(ranks, train, "killed", *settings), history.stat().st_size
    while history.stat().st_size <= size and job.processes[0].is_alive():
        time.sleep(0.005)
    time.sleep(moments.random() / 20)
    job.kill()  # from outside, wherever it happens to be
    on_ranks(ranks, train, "killed", *settings)
    assert_same_run("calm", "killed")


@pytest.mark.parametrize("ranks", [1, 2])
def test_sigterm_checkpoints_and_resumes(ranks):
    sampled = ("variance_reduction.every_n_steps=7", "variance_reduction.reference_batches=3")
    settings = (
        "optimizer=signsvrg_adaptive",
        *sampled,
        "data.augment=true",
        "trainer.max_epochs=4",
        *DISTRIBUTED[ranks],
    )
    on_ranks(ranks, train, "calm", *settings)
    codes = Job(ranks, train_until, "snapshot pass", 15, signal.SIGTERM, "stopped", *settings).exit_codes()
    assert codes == [128 + signal.SIGTERM] * ranks
    assert (
        torch.load("stopped/checkpoints/last.ckpt", weights_only=True)["global_step"]
        in (range(15, 16), range(15, 23))[ranks - 1]
    )
    on_ranks(ranks, train, "stopped", *settings)
    assert_same_run("calm", "stopped")


@pytest.mark.long
def test_text_on_three_ranks_resumes_after_sigkill():
    Path("texts").mkdir()
    for number in range(3):
        Path(f"texts/{number}.txt").write_text(" ".join(str(i * i % (7 + number)) for i in range(400)))
    settings = ("data=text", "data.root=texts", "data.context=8", "data.partition=by_label", "trainer.devices=3")
    settings += ("model=gpt", "model.network.width=16", "model.network.layers=1", "optimizer=adamw")
    settings += ("exchange=onebit", "trainer.max_epochs=2", "checkpoint_every_n_steps=3")
    on_ranks(3, train, "calm", *settings)
    assert -signal.SIGKILL in Job(3, train_until, "step", 14, signal.SIGKILL, "killed", *settings).exit_codes()
    on_ranks(3, train, "killed", *settings)
    assert_same_run("calm", "killed")


def files(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_finished_run_is_left_alone_and_other_settings_are_refused():
    result, before = train("run", "trainer.max_epochs=2"), files("run")
    assert train("run", "trainer.max_epochs=2", "trainer.log_every_n_steps=1").items() >= result.items()
    for change, message in (
        ("optimizer.lr=0.5", r"optimizer\.lr: 0\.002 -> 0\.5"),
        ("trainer.max_epochs=1", "may be raised"),
        ("trainer.devices=2", "cannot carry over"),
    ):
        with pytest.raises(UsageError, match=message):
            train("run", "trainer.max_epochs=2", change)
    assert files("run") == before


class Trap:
    def __reduce__(self):
        return os.mkdir, ("sprung",)


def test_a_resume_runs_no_code_from_the_checkpoint():
    train("run", "trainer.max_epochs=1")
    path = "run/checkpoints/last.ckpt"
    torch.save(torch.load(path, weights_only=True) | {"trap": Trap()}, path)
    with pytest.raises(pickle.UnpicklingError):
        train("run", "trainer.max_epochs=2")
    assert not Path("sprung").exists()


def test_raising_max_epochs_goes_on():
    for folder, epochs in (("raised", 1), ("raised", 3), ("whole", 3)):
        train(folder, "schedule.decay=constant", f"trainer.max_epochs={epochs}")
    assert_same_run("raised", "whole")
    train("cosine", "trainer.max_epochs=1")
    train("cosine", "trainer.max_epochs=2", "trainer.log_every_n_steps=1")
    assert float(next(row["lr"] for row in rows("cosine") if row["step"] == "12")) == pytest.approx(0.002 * 1.03 / 2)


def test_kill_between_the_last_checkpoint_and_the_result():
    result = train("run", "trainer.max_epochs=2")
    Path("run/result.json").unlink()
    assert train("run", "trainer.max_epochs=2") == result


def test_other_data_a_second_process_and_a_future_format_are_refused():
    train("run", "trainer.max_epochs=1")
    with FileLock("run/.lock"):
        assert Job(1, train, "run", "trainer.max_epochs=2").exit_codes() == [1]
    record = json.loads(Path("run/run.json").read_text())
    for change, message in (
        ({"data_fingerprint": "other"}, "content has changed"),
        ({"format_version": 99}, "Upgrade"),
    ):
        Path("run/run.json").write_text(json.dumps(record | change))
        with pytest.raises(UsageError, match=message):
            train("run", "trainer.max_epochs=2")
