"""The files of docs/bring-your-own.md, from outside the checkout."""

import functools
import json
import re
import shutil
import sys
from pathlib import Path

import pytest
import schedulefree
import torch
from helpers.digits import TRAIN, network_and_data
from helpers.processes import Job
from helpers.runs import QUICK, ROOT, TIMES, command, rows, weights
from torch import nn

from signsvrg.bench.task import construct_classifier

OWN = ROOT / "examples/own"


def from_own_folder(*arguments):
    sys.path.insert(0, "own")
    command("--config-dir", "own", *QUICK, *arguments)


@pytest.fixture
def train():
    shutil.copytree(OWN, "own")

    def run(folder, *overrides, ranks=1):
        Job(ranks, from_own_folder, f"run_dir={folder}", "trainer.max_epochs=3", *overrides).results()
        return json.loads(Path(folder, "result.json").read_text())

    return run


def test_the_page_shows_the_files_as_they_are():
    shown = re.findall(
        r"`own/(\S+\.yaml)`[^`]*?:\n\n```yaml\n(.*?)```", (ROOT / "docs/bring-your-own.md").read_text(), re.S
    )
    assert len(shown) == 5
    assert all((OWN / name).read_text() == text for name, text in shown)


def test_an_optimizer_a_model_and_a_data_set(train):
    result = train("run", "optimizer=rmsprop", "model=net", "data=parity")
    assert result["test_accuracy"] > 0.8
    assert result["gradient_evaluations"] == 3 * 1425


@pytest.mark.parametrize("model", ["shufflenet", "timm_resnet"])
def test_a_librarys_constructor_is_told_the_classes(train, model):
    assert train("run", f"model={model}", "optimizer=adamw", "trainer.max_steps=2", "measure_samples=8")["steps"] == 2
    assert len(weights("run")["network.fc.weight"]) == 10


def test_a_language_model_is_told_the_vocabulary_and_learns(train):
    Path("texts").mkdir()
    Path("texts/abc.txt").write_text("abcdefg" * 600)
    text = ("data=text", "data.root=texts", "data.context=8", "data.batch_size=8", "trainer.max_steps=20")
    assert train("run", *text, "model=llama", "optimizer=eigensign")["val_loss"] < 1  # nats; a guess has 1.9 at best
    assert len(weights("run")["network.lm_head.weight"]) == 256


@pytest.mark.parametrize(("name", "passes"), [("muon", 1), ("sam", 2), ("schedule_free", 1)])
def test_an_optimizer_learns_is_counted_and_resumes_exactly(train, name, passes):
    common = (f"optimizer={name}", "schedule.decay=constant")
    result = train("calm", *common, "trainer.check_val_every_n_epoch=3", "measure_every_n_epochs=0")
    assert result["test_accuracy"] > 0.85
    assert result["gradient_evaluations"] == 3 * TRAIN * passes
    train("resumed", *common, "trainer.max_epochs=1")
    assert train("resumed", *common) | dict.fromkeys(TIMES) == result | dict.fromkeys(TIMES)


def test_a_schedule_free_run_is_judged_at_its_average(train):
    result = train("run", "optimizer=schedule_free")
    network, inputs, labels = network_and_data("run", "val")
    optimizer = schedulefree.AdamWScheduleFree(network.parameters())
    optimizer.load_state_dict(torch.load("run/checkpoints/last.ckpt", weights_only=True)["optimizer_states"][0])
    in_training = nn.functional.cross_entropy(network(inputs), labels).item()
    optimizer.eval()
    expected = pytest.approx(nn.functional.cross_entropy(network(inputs), labels).item(), rel=1e-4)
    assert (result["val_loss"], float(rows("run")[-1]["val_loss"])) == (expected, expected)
    assert in_training != expected


def test_a_file_with_only_the_arguments_is_named_after_itself(train):
    Path("own/optimizer/rms.yaml").write_text("_target_: torch.optim.RMSprop\n_partial_: true\nlr: 1e-3\n")
    train("run", "optimizer=rms", "trainer.max_steps=1")
    assert json.loads(Path("run/run.json").read_text())["name"] == "digits-mlp-rms-lr0.001-seed0"


def test_two_passes_are_refused_with_accumulation(train):
    with pytest.raises(AssertionError):
        train("run", "optimizer=sam", "trainer.accumulate_grad_batches=2")
    assert "second gradient" in Path("run/failure.json").read_text()


@pytest.mark.parametrize(
    ("constructor", "given"),
    [
        (lambda size, outputs: (size, outputs), ((1, 8, 8), 10)),
        (lambda *facts: facts, ((1, 8, 8), 10)),
        (lambda num_classes=1000, dropout=0.5: (num_classes, dropout), (10, 0.5)),
        (lambda in_channels, classes: (in_channels, classes), (1, 10)),
        (lambda pretrained=False, progress=True: (pretrained, progress), (False, True)),
        (functools.partial(lambda *, num_classes: num_classes, num_classes=12), 12),
    ],
)
def test_what_a_constructor_is_given(constructor, given):
    assert construct_classifier(constructor, (1, 8, 8), 10) == given
