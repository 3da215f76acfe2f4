"""What a run records beyond its own figures: its code, its diagnoses, and what a user's callback logs."""

import io
import json
import shutil
import subprocess
import sys
from contextlib import redirect_stdout
from pathlib import Path

import pytest
import torch
from helpers.processes import on_ranks
from helpers.runs import ROOT, TIMES, rows, train, weights
from helpers.wandb_files import read_offline_run
from lightning.pytorch import Callback

from signsvrg.bench import UsageError
from signsvrg.bench.report.comparison import compare, find_runs
from signsvrg.bench.report.workspace import build_workspace

OPTIMIZER = (
    "import torch\nimport helper\ndef sgd(params, lr, **_):\n    return torch.optim.SGD(params, lr * helper.GAIN)\n"
)
MINE = ("optimizer=sgd", "optimizer._target_=mine.sgd", "data.epochs=1")


def told(folder, *overrides):
    sys.path.insert(0, "own")
    with redirect_stdout(io.StringIO()) as output:
        try:
            train(folder, *overrides)
        except UsageError as error:
            print(error)
    return " ".join(line for line in output.getvalue().splitlines() if line.startswith("Since"))


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_an_edit_of_the_users_code_is_refused_and_an_upgrade_is_told():
    Path("own").mkdir()
    Path("own/mine.py").write_text(OPTIMIZER)
    Path("own/helper.py").write_text("GAIN = 1\n")
    git = ["git", "-C", "own", "-c", "user.name=test", "-c", "user.email=test@example.org"]
    for words in "init -q", "add .", "commit -qm first":
        subprocess.run([*git, *words.split()], check=True)
    commit = subprocess.check_output([*git, "rev-parse", "HEAD"], text=True).strip()
    assert on_ranks(1, told, "sweep/run", *MINE) == [""]
    run = json.loads(Path("sweep/run/run.json").read_text())
    assert run["code"][0]["commits"]["mine"] == commit
    assert torch.__version__.startswith(run["code"][0]["versions"]["torch"])

    Path("own/helper.py").write_bytes(b"GAIN = 1\r\n")
    Path("own/unused.py").write_text("")
    assert on_ranks(1, told, "sweep/run", *MINE) == [""]
    Path("own/helper.py").write_text("GAIN = 0.5\n")
    assert "helper has been edited. Undo that" in on_ranks(1, told, "sweep/run", *MINE, "data.epochs=2")[0]

    Path("own/helper.py").write_text("GAIN = 1\n")
    run["code"][0]["versions"]["torch"] = "2.0.0"
    Path("sweep/run/run.json").write_text(json.dumps(run))
    assert "torch 2.0.0 is now" in on_ranks(1, told, "sweep/run", *MINE, "data.epochs=2")[0]
    assert "between its runs, torch 2.0.0 is now" in compare(find_runs(Path("sweep")))[0].entries[0].notes[-1]


class Logging(Callback):
    def on_train_batch_end(self, trainer, module, *_):
        module.log("constant, with a comma", 1.25)
        module.log("lr", float(trainer.global_step))

    def on_validation_epoch_end(self, trainer, module):
        module.log("per_epoch", float(trainer.current_epoch))


def test_what_a_callback_logs_reaches_the_csv_and_wandb_once_and_survives_a_resume():
    settings = "optimizer=sgd", "trainer.log_every_n_steps=5", f"trainer.callbacks=[{{_target_:{__name__}.Logging}}]"
    on_ranks(1, train, "run", *settings, "data.epochs=1", "logger=wandb")
    published = [row for row in read_offline_run(next(Path("run/wandb").glob("offline-*"))).rows if "step" in row]
    assert [(row["logged/lr"], row.get("per_epoch")) for row in published] == [(5, None), (10, None), (11, 0)]
    train("run", *settings, "data.epochs=2")
    assert {row["constant, with a comma"] for row in rows("run")} == {"1.25"}
    assert [(float(row["logged/lr"]), row["per_epoch"]) for row in rows("run")] == [
        *[(5, ""), (10, ""), (11, "0.0")],
        *[(15, ""), (20, ""), (22, "1.0")],
    ]


def test_diagnoses_get_rows_and_a_cost_of_their_own_and_leave_the_run_alone():
    settings = "model=cnn", "model.network.widths=[4]", "data.augment=true", "data.epochs=2", "optimizer.period=3"
    plain, diagnosed = train("plain", *settings), train("run", *settings, "variance_reduction.diagnose_every=8")
    torch.testing.assert_close(weights("run"), weights("plain"), rtol=0, atol=0)
    assert diagnosed.pop("diagnosis_evaluations") == 3 * 2 * 1294
    assert 0 < diagnosed.pop("diagnosis_seconds") + diagnosed["seconds"] < diagnosed["run_seconds"]
    assert diagnosed | dict.fromkeys(TIMES) == plain | dict.fromkeys(TIMES)
    assert [int(row["step"]) for row in rows("run") if row["variance_ratio"]] == [1, 9, 17]
    assert float(rows("run")[0]["sign_agreement"]) > 0.5
    panels = build_workspace("entity", "project", "sweep").sections[-1].panels
    assert all(rows("run")[0][name] for panel in panels for name in (panel.x, *panel.y))
    assert "variance_ratio" not in rows("plain")[0]


def test_the_example_method_is_short_and_learns_from_outside_the_package(monkeypatch):
    assert len((ROOT / "examples/own/cautious.py").read_text().splitlines()) < 40
    monkeypatch.syspath_prepend(ROOT / "examples/own")
    search = f"hydra.searchpath=['file://{ROOT / 'examples/own'}']"
    assert train("run", search, "optimizer=cautious", "data.epochs=8")["test_accuracy"] > 0.9
