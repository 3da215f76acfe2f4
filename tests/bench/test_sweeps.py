"""A local sweep, from the command line to the report and the W&B files."""

import json
import sys
from pathlib import Path

import pytest
from helpers.processes import Job
from helpers.runs import command
from helpers.wandb_files import read_offline_run
from hydra import compose

from signsvrg.bench import tracking
from signsvrg.bench.conf import configs
from signsvrg.bench.report.cli import write_report
from signsvrg.bench.report.comparison import find_runs
from signsvrg.bench.report.workspace import build_workspace

COMMON = ("-m", "sweep=trial", "trainer.max_epochs=2", "trainer.accelerator=cpu")
SWEEP = Path("sweeps/trial")


def test_three_optimizers_by_two_seeds(monkeypatch, capfd):
    arguments = (*COMMON, "optimizer=signsvrg_var2,signsgd,adamw", "seed=0,1", "lr_scale=3")
    Job(1, command, *arguments).results()
    runs = [read_offline_run(folder) for folder in SWEEP.glob("*/wandb/offline-run-*")]
    assert len({run.id for run in runs}) == len({run.name for run in runs}) == 6
    assert len({run.config["variant"] for run in runs}) == 3
    assert {(run.group, run.config["sweep"], run.rows[-1]["step"]) for run in runs} == {("trial", "trial", 22)}
    assert {run.config["optimizer"]["lr"] for run in runs} == {0.006, 0.009}

    workspace = build_workspace("entity", "project", "trial")
    plots = [panel for section in workspace.sections for panel in section.panels]
    assert len(plots) == 6 * 4 + 4 + 6 + 4
    for run in runs:
        for plot in plots[:-4] if run.config["optimizer_name"] == "signsvrg_var2" else plots[:16]:
            assert any({plot.x, *plot.y} <= row.keys() for row in run.rows), (run.name, plot.title)
    request = workspace._to_model().model_dump_json(by_alias=True)  # what `save` would send
    assert all(word in request for word in ("variant.value", "stddev", "bits_sent"))
    assert '{"section":"run","name":"group"},"op":"=","value":"trial"' in request

    assert write_report(SWEEP) == "6 runs: 6 finished."
    assert (SWEEP / "leaderboard.md").read_text().partition("The cost of")[0].count("2 of 2") == 3

    results = {path: path.stat().st_mtime_ns for path in SWEEP.glob("*/result.json")}
    missing = next(iter(results))
    missing.unlink()
    Job(1, command, *arguments).results()
    assert [path for path, written in results.items() if path.stat().st_mtime_ns != written] == [missing]

    first, second = tracking.upload_rounds(SWEEP)
    assert len(first) == 6
    assert second == sorted(missing.parent.glob("wandb/offline-run-*"))[1:]
    (next(first[0].glob("*.wandb")).with_suffix(".wandb.synced")).touch()
    monkeypatch.setattr(sys, "argv", ["signsvrg-sync", str(SWEEP), "--dry-run"])
    capfd.readouterr()
    tracking.main()
    assert capfd.readouterr().err.count(".wandb\n") == 6


def test_failed_jobs_are_recorded_and_the_rest_go_on():
    assert Job(1, command, *COMMON, "logger=csv", "optimizer=sgd", "optimizer.lr=-1,1e30,0.1").exit_codes() == [1]
    runs = {run.settings["optimizer.lr"]: run for run in find_runs(SWEEP)}
    assert {lr: run.status for lr, run in runs.items()} == {-1: "failed", 1e30: "diverged", 0.1: "finished"}
    assert "Traceback" in json.loads((runs[1e30].folder.path / "failure.json").read_text())["traceback"]


def test_local_sweep_on_several_devices_is_refused():
    assert Job(1, command, *COMMON, "logger=csv", "trainer.devices=2").exit_codes() == [1]
    assert "hydra/launcher=slurm" in find_runs(SWEEP)[0].detail


def test_ranks_started_by_torchrun_go_through_a_sweep_together():
    arguments = (*COMMON, "logger=csv", "trainer.devices=2", "optimizer=sgd", "optimizer.lr=1e30,0.1,-1,0.2")
    assert Job(2, command, *arguments).exit_codes() == [1, 1]
    runs = {run.settings["optimizer.lr"]: run.status for run in find_runs(SWEEP)}
    assert runs == {1e30: "diverged", 0.1: "finished", -1: "failed"}


@pytest.mark.parametrize("name", ["multi_gpu", "multi_node"])
def test_trainer_presets_follow_the_allocation(name, monkeypatch):
    monkeypatch.setenv("SLURM_NNODES", "3")
    with configs():
        trainer = compose("config", [f"trainer={name}"]).trainer
    assert (trainer.accelerator, trainer.devices, trainer.num_nodes) == ("gpu", -1, 3 if name == "multi_node" else 1)
