"""The text task, from files to the report."""

import csv
import math
from pathlib import Path

import pytest
import torch
from helpers.runs import configure, train, weights

from signsvrg.bench import UsageError
from signsvrg.bench.feed import load_task, partition
from signsvrg.bench.models import gpt
from signsvrg.bench.report.cli import write_report

TEXT = ("data=text", "data.root=texts", "data.context=4", "model=gpt", "model.network.width=16", "optimizer=adamw")


def write(files):
    Path("texts").mkdir(exist_ok=True)
    for name, content in files.items():
        Path("texts", name).parent.mkdir(exist_ok=True)
        Path("texts", name).write_bytes(content)


def load(*overrides):
    return load_task(configure(*TEXT, *overrides).data)


def predicted(samples):
    return bytes(samples.__getitems__(range(len(samples)))[0][:, 1:].flatten().tolist())


def test_the_end_of_each_file_is_held_out_and_a_file_is_a_label():
    write({"one.txt": b"a" * 81 + b"b" * 9 + b"c" * 10, "sub/two": b"x" * 81 + b"y" * 9 + b"z" * 10})
    write({".hidden": b"h" * 99, ".git/config": b"h" * 99, "empty.txt": b"", "picture.png": b"\x89PNG\0" * 99})
    with pytest.warns(UserWarning, match=r"picture\.png"):
        task = load("data.val_fraction=0.1", "data.test_fraction=0.1")
    assert predicted(task.train) == b"a" * 80 + b"x" * 80
    assert (predicted(task.val), predicted(task.test)) == (b"b" * 8 + b"y" * 8, b"c" * 9 + b"z" * 7)
    assert task.train.labels.tolist() == [0] * 21 + [1] * 19
    assert not task.train.labels[partition(task.train.labels, 2, "by_label", 1, 0)[0]].any()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32", "latin-1"])
def test_any_encoding_is_read_as_its_bytes(encoding):
    content = ("déjà vu\r\n" * 50).encode(encoding)
    write({"a.txt": content})
    assert len(predicted(load().train)) > 0.8 * len(content)
    assert content[1:].startswith(predicted(load("data.root=texts/a.txt").train))


def test_files_shorter_than_a_window_count_and_content_sets_the_fingerprint():
    write({f"{number}.txt": b"0123456789" * 4 for number in range(50)})
    task = load("data.context=64")
    assert (len(task.train), len(task.val), len(task.test)) == (28, 1, 1)
    write({"7.txt": b"0123456789" * 3 + b"0123456780"})
    assert load().fingerprint != task.fingerprint


@pytest.mark.parametrize(
    ("files", "overrides", "cure"),
    [
        ({}, [], "holds no text"),
        ({"a.txt": b"", "b.bin": b"\0\1"}, [], r"holds no text.*b\.bin"),
        ({"a.txt": b"too short"}, [], "9 bytes.*lower data.context"),
        ({}, ["data.root=absent"], "does not exist"),
        ({"a.txt": b"a" * 999}, ["data.context=0"], "data.context: 0"),
        ({"a.txt": b"a" * 999}, ["model.network.heads=3"], "multiple"),
    ],
)
def test_bad_input_fails_before_anything_is_written(files, overrides, cure):
    write(files)
    with pytest.raises(UsageError, match=cure):
        train("run", *TEXT, *overrides)
    assert not Path("run").exists()


def test_a_model_of_the_other_task_is_refused():
    write({"a.txt": b"a" * 9999})
    with pytest.raises(UsageError, match="model=gpt"):
        train("run", "data=text", "data.root=texts")
    with pytest.raises(UsageError, match="model=mlp"):
        train("run", "model=gpt")


def test_no_position_sees_a_later_byte():
    network, tokens = gpt(vocabulary=256, context=6, width=8, layers=2, heads=2), torch.randint(255, (1, 6))
    changed = tokens + (torch.arange(6) == 3)
    assert (network(tokens) != network(changed)).any(dim=2)[0].tolist() == [False] * 3 + [True] * 3


def test_runs_learn_report_the_true_loss_and_are_ranked_by_it():
    write({"a.txt": b"the quick brown fox jumps over the lazy dog. " * 200})
    results = {lr: train(f"sweep/{lr}", *TEXT, f"optimizer.lr={lr}", "measure_samples=50") for lr in (1e-5, 1e-2)}
    assert results[1e-2]["test_loss"] < math.log(256) / 3 < results[1e-5]["test_loss"]
    network = gpt(vocabulary=256, context=4, width=16, layers=2, heads=2)
    network.load_state_dict({name.removeprefix("network."): value for name, value in weights("sweep/0.01").items()})
    windows = torch.tensor(list(Path("texts/a.txt").read_bytes()[-450:])).unfold(0, 5, 4)
    log_probabilities = network(windows[:, :4]).log_softmax(dim=2).gather(2, windows[:, 1:, None])
    assert results[1e-2]["test_loss"] == pytest.approx(-log_probabilities.mean().item(), rel=1e-5)

    train("sweep/svrg", *TEXT, "optimizer=signsvrg_adaptive", "optimizer.lr=1e-4")
    write_report(Path("sweep"))
    assert "validation loss" in Path("sweep/leaderboard.md").read_text()
    assert "Validation loss" in Path("sweep/report.html").read_text()
    with Path("sweep/leaderboard.csv").open() as file:
        best = next(row for row in csv.DictReader(file) if row["method"] == "adamw")
    assert (best["lr"], float(best["val_loss"])) == ("0.01", results[1e-2]["val_loss"])
