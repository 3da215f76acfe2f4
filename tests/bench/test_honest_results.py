"""A result belongs to its data, code and settings; no secret is written; data is read as it is; mistakes stop a run."""

import csv
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers.digits import network_and_data
from helpers.processes import Job, on_ranks
from helpers.runs import QUICK, ROOT, command, configure, train
from PIL import Image

from signsvrg.bench import UsageError, task
from signsvrg.bench.feed import load_task
from signsvrg.bench.report.comparison import compare, find_runs
from signsvrg.bench.report.tables import _tex_escaped
from signsvrg.bench.runs import History, RunFolder, read_history, resolved
from signsvrg.bench.sweepers import as_overrides

SHORT = (*QUICK, "optimizer=sgd", "trainer.max_epochs=1")
OWN = """
import numpy as np, torch
import helper
def network(shape, classes, **settings):
    if settings.get("fails"):
        raise ValueError(f"refused {settings}")
    return torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(int(np.prod(shape)), classes), helper.LAST)
def table(scale=1.0, dtype="float32", seed=0):
    rows = np.random.default_rng(seed).random((3000, 1, 1, 2)) * [1e-3, scale]
    rows[2999, 0, 0, 1] = float(open("last").read())
    return [(row.astype(dtype), number % 2) for number, row in enumerate(rows)]
"""


def put(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)


@pytest.fixture
def own(monkeypatch):
    put("own_parts.py", OWN)
    put("helper.py", "import torch\nLAST = torch.nn.Identity()")
    put("own_optimizer.py", "import torch\ndef build(params, lr, **_):\n    return torch.optim.SGD(params, lr)")
    put("last", "0.5")
    put("own/model/own.yaml", "name: own\nnetwork: {_target_: own_parts.network, _partial_: true}")
    monkeypatch.syspath_prepend(".")


def with_own_modules(*arguments):
    sys.path.insert(0, str(Path.cwd()))
    sys.dont_write_bytecode = True
    command("--config-dir", "own", *arguments)


def refusal(function, *arguments):
    with pytest.raises(SystemExit) as stop:
        function(*arguments)
    return stop.value.code


def launch(*arguments, flags=()):
    return Job(1, with_own_modules, *flags, *SHORT, "model=own", *arguments).exit_codes()[0]


def results():
    return {file: file.read_bytes() for file in Path().rglob("result.json")}


TABLE = "+data.train={_target_:own_parts.table}"


def test_a_change_of_one_value_or_of_an_imported_module_trains_anew_and_keeps_the_old_folder(own):
    found = []
    for change in (), (), ("last", "0.25"), ("helper.py", "import torch\nLAST = torch.nn.Tanh()"):
        if change:
            put(*change)
        assert launch(TABLE) == 0
        found.append(results())
    assert list(map(len, found)) == [1, 1, 2, 3]
    assert found[0] == found[1]
    assert found[0].items() <= found[-1].items()
    assert len(compare(find_runs(Path("runs")))) == 3


def test_a_named_folder_refuses_edited_code_and_an_edited_optimizer_is_another_method_on_the_same_task(own):
    optimizer = "optimizer._target_=own_optimizer.build"
    assert launch(optimizer, "run_dir=runs/named") == 0
    Path("own_optimizer.py").write_text(Path("own_optimizer.py").read_text() + "  # new")
    (said,) = on_ranks(1, refusal, with_own_modules, *SHORT, "model=own", optimizer, "run_dir=runs/named")
    assert "own_optimizer has been edited" in said
    assert launch(optimizer, "seed=1") == 0
    (comparison,) = compare(find_runs(Path("runs")))
    assert [len(entry.runs) for entry in comparison.entries] == [1, 1]


def test_a_launch_that_gets_the_folder_late_does_not_train_over_the_result(monkeypatch):
    claimed = RunFolder.claimed

    def late(folder, *arguments):
        monkeypatch.setattr(RunFolder, "claimed", claimed)
        train("run", *SHORT)
        return claimed(folder, *arguments)

    monkeypatch.setattr(RunFolder, "claimed", late)
    with pytest.raises(UsageError, match="has trained in run meanwhile"):
        train("run", *SHORT)
    assert not Path("run/failure.json").exists()


@pytest.mark.parametrize("fails", [False, True])
def test_no_file_holds_a_secret(own, monkeypatch, fails):
    monkeypatch.setenv("HUB", "fromTheEnvironment")
    secrets = ["+model.network.api_key=typedOnTheLine", "+model.network.access='${oc.env:HUB}'"]
    secrets += ["data.mirror='https://mirror.invalid/x?signature=inTheQuery'", f"+model.network.fails={fails}"]
    assert launch(*secrets, "logger=wandb", flags=["-m"]) == int(fails)
    written = b"".join(file.read_bytes() for file in Path("sweeps").rglob("*") if file.is_file())
    assert b"mirror.invalid" in written
    assert [word for word in (b"fromTheEnvironment", b"typedOnTheLine", b"inTheQuery") if word in written] == []


def test_a_setting_from_the_environment_tells_runs_apart_and_a_token_does_not(monkeypatch):
    def stored(**variables):
        for name, value in variables.items():
            monkeypatch.setenv(name, value)
        return resolved(configure("+model.network.a=${oc.env:BACKBONE}", "+model.network.b=${oc.env:MY_TOKEN}"))

    first = stored(BACKBONE="resnet18.a1", MY_TOKEN="one")
    assert stored(MY_TOKEN="two") == first != stored(BACKBONE="resnet50.a1")
    assert (
        resolved(configure("+model.network.pad_token=x", "+model.network.tokens=y"))["model"]["network"]["tokens"]
        == "y"
    )


def values_of(samples):
    return samples.read(samples.positions)


@pytest.mark.parametrize(("dtype", "scale"), [("float32", 4000), ("float64", 1), ("int32", 10**5)])
def test_own_values_are_kept(own, dtype, scale):
    import own_parts

    found = load_task(configure(TABLE, f"+data.train.dtype={dtype}", f"+data.train.scale={scale}").data)
    joined = torch.cat([values_of(each) for each in (found.train, found.val, found.test)])
    assert sorted(joined.flatten().tolist()) == sorted(np.ravel([row for row, _ in own_parts.table(scale, dtype)]))


def test_own_test_data_that_is_the_training_data_is_refused(own):
    with pytest.raises(UsageError, match=r"data\.test is also in data\.train"):
        load_task(configure(TABLE, TABLE.replace("train", "test")).data)


def images(folder, numbers, suffix=".png", dtype=np.uint8):
    for number in numbers:
        Path(folder, str(number % 2)).mkdir(parents=True, exist_ok=True)
        pixels = np.random.default_rng(number).random((4, 4)) * (255 if dtype is np.uint8 else 1e-3)
        Image.fromarray(pixels.astype(dtype)).save(Path(folder, str(number % 2), f"{number}{suffix}"))


@pytest.mark.parametrize("memory", [2, 0], ids=["in memory", "streamed"])
def test_no_copy_of_a_held_out_image_is_trained_on_and_linked_folders_count(memory):
    images("data/train", range(20), ".tga")
    images("elsewhere", range(20, 40))
    Path("data/train/0/more").symlink_to("../../../elsewhere/0")
    Path("data/train/0/loop").symlink_to("..//0")
    images("data/val", range(6), ".tga")
    images("data/test", range(20, 24))
    found = load_task(configure("data=imagefolder", f"data.memory_limit_gb={memory}").data)
    assert (len(found.train), len(found.val), len(found.test)) == (20 + 10 - 6 - 2, 6, 4)


def test_faint_float_images_keep_their_levels():
    images("data", range(20), ".tif", np.float32)
    assert len(values_of(load_task(configure("data=imagefolder").data).train).unique()) > 200


@pytest.mark.parametrize(
    "names",
    [
        ("wiki.train.raw", "wiki.valid.raw", "wiki.test.raw"),
        ("train/a", "dev/a", "test/b"),
        ("a.txt", "val.txt", "test.txt"),
    ],
)
def test_texts_keep_their_splits(names):
    for name, letter in zip(names, "abc", strict=True):
        put(f"data/{name}", letter * 1000)
    found = load_task(configure("data=text").data)
    assert [values_of(each).unique().tolist() for each in (found.train, found.val, found.test)] == [[97], [98], [99]]


@pytest.mark.parametrize(
    ("name", "file"), [("text", "a.txt"), ("mnist", "train.csv"), ("cifar10", "cifar-10-python.tar.gz")]
)
def test_an_input_past_the_limit_is_refused_unread(name, file):
    put(f"data/{file}", "1,2\n" * 20_000)
    with Path("data", file).open("r+b") as grown:
        grown.truncate(task.LARGEST_INPUT + 1)
    with pytest.raises(UsageError, match="the limit is 8 GiB"):
        load_task(configure(f"data={name}").data)


@pytest.mark.parametrize("key", ["+epochs=3", "+schedule.warmup=5", "+variance_reduction.every=5"])
def test_a_key_that_nothing_reads_stops_the_run(key):
    with pytest.raises(UsageError, match="Nothing reads the key"):
        train("run", key)
    assert not Path("run").exists()


def test_an_optimizer_without_the_recipes_decay_stops_the_run():
    with pytest.raises(UsageError, match="would get none"):
        train("run", *SHORT, "+recipe.shrinkage=0.01", "~optimizer.weight_decay")


@pytest.mark.parametrize(("optimizer", "is_penalty"), [("Adam", True), ("SGD", True), ("AdamW", False)])
def test_the_objective_and_its_gradient_are_those_that_the_optimizer_minimizes(optimizer, is_penalty):
    settings = (f"optimizer._target_=torch.optim.{optimizer}", "~optimizer.momentum", "~optimizer.nesterov")
    result = train("run", *SHORT, *settings, "optimizer.lr=0.01", "optimizer.weight_decay=0.3")
    network, inputs, labels = network_and_data("run")
    penalty = 0.15 * is_penalty * sum(p.square().sum() for p in network.parameters())
    (objective := torch.nn.functional.cross_entropy(network(inputs), labels) + penalty).backward()
    norm = torch.nn.utils.get_total_norm([p.grad for p in network.parameters()])
    assert (result["objective_value"], result["grad_norm_l2"]) == pytest.approx(
        (objective.item(), norm.item()), rel=1e-4
    )


def test_an_agents_python_values_become_overrides():
    given = ["a=None", "optimizer={'lr': 0.1, 'betas': [0.9, 0.99], 'inner': {'name': 'x y', 'cap': None}}", "b={c:1}"]
    wanted = ["a=null", "optimizer.lr=0.1", "optimizer.betas=[0.9, 0.99]", "optimizer.inner.name='x y'"]
    assert as_overrides(given) == [*wanted, "optimizer.inner.cap=null", "b={c:1}"]


def test_a_diverged_job_does_not_stop_an_agent(monkeypatch):
    diverges = (*SHORT, "optimizer.lr=1e30")
    assert Job(1, command, *diverges).exit_codes() == [1]
    monkeypatch.setenv("WANDB_SWEEP_ID", "sweep")
    monkeypatch.setenv("WANDB_RUN_ID", "job")
    assert Job(1, command, *diverges).exit_codes() == [0]
    assert [json.loads(file.read_text())["status"] for file in Path().rglob("failure.json")] == ["diverged"]


def test_a_search_in_the_wrong_direction_is_refused():
    search = "hydra/sweeper=optuna", "objective=val_loss", "hydra.sweeper.direction=maximize"
    (said,) = on_ranks(1, refusal, command, "-m", *SHORT, *search, "optimizer.lr=choice(0.1,1)")
    assert "the direction is minimize" in said


def other_smoothing_on_each_rank():
    try:
        train("run", *SHORT, "trainer.devices=2", f"data.label_smoothing=0.{os.environ['RANK']}1")
    except UsageError as error:
        return str(error)


def test_ranks_with_different_settings_are_refused():
    assert all(
        "label_smoothing is 0.01 on rank 0 and 0.11" in said for said in on_ranks(2, other_smoothing_on_each_rank)
    )


@pytest.mark.parametrize("name", ["=1+1", "'quoted", "'=both", "plain"])
def test_a_logged_name_is_no_formula_and_comes_back_as_it_was(name):
    History(Path("metrics.csv"), 0).append({"step": 1, name: -2.0})
    History(Path("metrics.csv"), 1).append({"step": 2, name: 3.0})
    assert [row[name] for row in read_history(Path("metrics.csv"))] == [-2, 3]
    assert not next(csv.reader(Path("metrics.csv").read_text().splitlines()))[-1].startswith("=")


def test_latex_gets_only_what_its_default_font_has():
    assert _tex_escaped("Dvořák β 中") == r"Dvo\v{r}\'{a}k $\beta$ U+4E2D"


@pytest.mark.parametrize("argument", ["--help", "data.batch_size=many", "optimiser=sgd"])
def test_help_and_refusals_need_no_pytorch(argument):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", ROOT / "train.py", argument], capture_output=True, text=True
    )
    assert done.returncode == (argument != "--help")
    assert "hydra" in done.stderr
    assert "torch._C" not in done.stderr
