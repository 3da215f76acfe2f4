"""Everything in studies/ still starts: each experiment, each list of methods, and each timing script."""

import csv
import itertools
import runpy
import shlex
import sys
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import pytest
import torch
from helpers.processes import on_ranks
from helpers.runs import CONFIGS, ROOT
from hydra import compose

from signsvrg import EigenSign
from signsvrg.bench.conf import configs
from signsvrg.bench.config import check_settings
from signsvrg.bench.report.comparison import compare, find_runs
from signsvrg.bench.schema import settle

STUDIES = ROOT / "studies"
EXPERIMENTS = [*(STUDIES / "experiment").glob("*.yaml"), *(CONFIGS / "experiment").glob("*.yaml")]


def run_study(*arguments):
    study = runpy.run_path(str(STUDIES / "study.py"))
    with mock.patch("sys.argv", ["study.py", *arguments]):
        study["main"]()


@pytest.mark.long
def test_the_study_widens_a_grid_and_repeats_the_winner():
    tiny = ("data=digits", "trainer.max_epochs=1", "optimizer.lr=0.003", "logger=csv", "trainer.accelerator=cpu")
    run_study("study_mnist", "--only=sgd", "--seeds=2", *tiny)
    ((entry,),) = (comparison.entries for comparison in compare(find_runs(Path("sweeps/study_mnist"))))
    assert entry.grid == [0.0009, 0.003, 0.009, 0.027, 0.081, 0.243, 0.729]
    assert sorted(run.settings["seed"] for run in entry.runs) == [0, 1]


def test_the_study_climbs_to_the_best_outer_momentum():
    def score(point):
        aims = {"optimizer.lr": 0.0125, "outer_momentum": 0.8}
        return -sum(abs(value - aims[key]) for key, value in point.items())

    with configs(STUDIES):
        tune = runpy.run_path(str(STUDIES / "study.py"))["tune"]
        best = tune(score, ["optimizer=adamw", "sync_every=8"], [0.5, 1, 2])
    assert best == {"optimizer.lr": 0.012, "outer_momentum": 0.8}


@pytest.mark.parametrize("name", sorted(path.stem for path in EXPERIMENTS))
def test_experiments_compose_for_each_of_their_optimizers(name):
    with configs(STUDIES):
        grid = compose("config", [f"experiment={name}"], return_hydra_config=True).hydra.sweeper.params
        axes = [[f"{key}={each}" for each in grid[key].split(",")] for key in ("optimizer", "exchange") if key in grid]
        composed = [compose("config", [f"experiment={name}", *choices]) for choices in itertools.product(*axes)]
    for config in composed:
        with warnings.catch_warnings(action="error", category=UserWarning):
            settle(config)
        check_settings(config)
        assert config.sweep == (config.data.name if name == "study_finite_sum" else name)
    exchanges = (
        {"allreduce", "mean", "vote"} if name.endswith("shards") else {"mean" if "shards" in name else "allreduce"}
    )
    exchanges = {"allreduce", "onebit", "powersgd"} if "onebit" in name or name.endswith("text") else exchanges
    exchanges = {"allreduce", "mean", "vote"} if name == "study_local_mnist" else exchanges
    assert {config.exchange for config in composed} == exchanges


@pytest.mark.parametrize("file", sorted((STUDIES / "methods").iterdir()), ids=lambda file: file.stem)
def test_each_listed_method_is_a_valid_run(file):
    methods = [words for line in file.read_text().splitlines() if (words := shlex.split(line, comments=True))]
    assert methods
    with configs(STUDIES):
        for words in methods:
            settle(config := compose("config", [word for word in words if word != "keep_outer"]))
            check_settings(config)


def test_every_file_is_behind_a_table_or_is_the_base_of_one_that_is():
    index = (STUDIES / "README.md").read_text()
    files = [file for file in STUDIES.glob("*/*.*") if file.suffix in (".yaml", ".txt", ".py")]
    assert [file.name for file in files if file.stem not in index] == []


def test_the_candidate_rules_start_from_eigensigns():
    candidate = runpy.run_path(str(STUDIES / "rules/candidates.py"))["Candidate"]
    builds = (
        EigenSign,
        candidate,
        partial(candidate, steps=(None, 2), muon_share=0.4),
        partial(candidate, takes_sign=False),
    )
    weights = [torch.zeros(12, 12, dtype=torch.float64, requires_grad=True) for _ in builds]
    optimizers = [build([each]) for build, each in zip(builds, weights, strict=True)]
    for gradient in torch.randn(8, 12, 12, dtype=torch.float64):
        for each, optimizer in zip(weights, optimizers, strict=True):
            each.grad = gradient
            optimizer.step()
    assert [torch.allclose(each, weights[0]) for each in weights[1:]] == [True, False, False]


def run_script(name, *arguments):
    sys.argv = [name, *arguments]
    try:
        runpy.run_path(str(STUDIES / "timing" / f"{name}.py"), run_name="__main__")
    except SystemExit as stop:
        assert not stop.code


def script(name):
    return runpy.run_path(str(STUDIES / "timing" / f"{name}.py"))


def time_small_things():
    script("bench_step")["report"]("Small", [torch.Size([8, 8])], False, 2)
    assert len(script("bench_host")["measure"](2)) == 3
    script("bench_sampling")["snapshot_taker"](2000).backward([torch.randn(32, 3)])
    with configs():
        script("bench_eigensign")["report_times"]("Small", 2, {"context": 4, "width": 8, "layers": 1, "heads": 1}, 1)
    run_script("bench_epoch", "optimizer=sgd", "logger=csv")
    run_script("bench_training", "data.batch_size=512")


def start_large_things():
    """Their models take minutes and gigabytes, or a download, so these only import and read their arguments."""
    for name in ("bench_faults", "bench_finetune", "bench_large", "elastic_script"):
        run_script(name, "--help")
    assert all(
        callable(script(name)["be_a_rank" if "memory" in name else "measure"])
        for name in ("bench_memory", "bench_lora")
    )


@pytest.mark.parametrize("scripts", [time_small_things, start_large_things])
def test_the_timing_scripts_start(scripts):
    """`bench_codec` and `bench_link` run in the tests of the codec and of the traffic."""
    on_ranks(1, scripts)


def test_a_race_is_drawn():
    with Path("race.csv").open("w", newline="") as file:
        csv.writer(file).writerows([("link", "method", "reached", "seconds"), ("1gbit", "topk6+offload=1", True, 3)])
    on_ranks(1, run_script, "draw_links", "race.csv")
    assert Path("race.png").exists()
