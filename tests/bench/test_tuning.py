"""Searching with Optuna, and runs that end by their cost or pause at a time limit."""

import json
import math
import time
from pathlib import Path

import pytest
import torch
from helpers.processes import on_ranks
from helpers.runs import QUICK, command, configure, rows, train, weights
from omegaconf import OmegaConf

from signsvrg.bench import UsageError
from signsvrg.bench.learner import Learner


def results(folder):
    for file in Path(folder).glob("*/result.json"):
        yield json.loads(file.with_name("run.json").read_text())["config"], json.loads(file.read_text())


@pytest.mark.parametrize(("objective", "best"), [("null", max), ("train_loss", min)])
def test_optuna_finds_the_best_job_and_goes_on_past_those_that_diverge(objective, best):
    search = (
        "hydra/sweeper=optuna",
        "hydra.sweeper.n_trials=8",
        "hydra.sweeper.n_jobs=1",
        "hydra.sweeper.sampler.seed=1",
    )
    search += (f"hydra.sweeper.direction={best.__name__}imize", f"objective={objective}", "sweep=s")
    space = "optimizer.lr=tag(log,interval(1e-3,1e12))"
    on_ranks(1, command, "-m", *QUICK, "optimizer=sgd", "data.epochs=1", *search, space)
    key = objective.replace("null", "val_accuracy")
    value, lr = best((result[key], config["optimizer"]["lr"]) for config, result in results("sweeps/s"))
    found = OmegaConf.load("sweeps/s/optimization_results.yaml")
    assert (found.best_value, found.best_params["optimizer.lr"]) == (value, lr)
    assert list(Path("sweeps/s").glob("*/failure.json"))


def test_test_data_cannot_be_the_objective():
    with pytest.raises(UsageError, match="'val_accuracy', 'val_loss'"):
        train("run", "objective=test_accuracy")


@pytest.mark.parametrize(
    ("name", "dearest_step"), [("adamw", 128), ("ssvr", 256), ("mars", 256), ("signsvrg_var2", 256 + 1294)]
)
def test_a_budget_ends_the_run_and_sets_its_schedule(name, dearest_step):
    settings = f"optimizer={name}", "max_gradient_evaluations=12000", "data.epochs=1", "trainer.log_every_n_steps=1"
    result, config = train("run", *settings), configure(*settings)
    spent = [int(row["gradient_evaluations"]) for row in rows("run")]
    assert spent[-2] < 12000 <= spent[-1] == result["gradient_evaluations"] < 12000 + dearest_step
    last = config.schedule.final_factor
    factors = [last + (1 - last) * (1 + math.cos(math.pi * before / 12000)) / 2 for before in [0, *spent[:-1]]]
    assert [float(row["lr"]) / config.optimizer.lr for row in rows("run")] == pytest.approx(factors)
    assert result["test_accuracy"] > 0.6
    Path("run/result.json").unlink()  # as if it had been killed just before
    assert train("run", *settings) == result


@pytest.mark.parametrize("settings", [("optimizer=mars",), ("optimizer=adamw", "sync_every=3", "exchange=twobit")])
def test_ranks_spend_a_budget_together(settings):
    first, second = on_ranks(2, train, "run", *settings, "trainer.devices=2", "max_gradient_evaluations=5000")
    assert 5000 <= first["gradient_evaluations"] == second["gradient_evaluations"] < 5000 + 256
    assert first["test_accuracy"] > 0.5


def test_a_time_limit_pauses_all_ranks():
    settings = "optimizer=sgd", "trainer.devices=2", "data.epochs=100000", "trainer.max_time='00:00:00:01'"
    assert on_ranks(2, train, "run", *settings) == [{}, {}]
    assert Path("run/checkpoints/last.ckpt").exists()
    assert not Path("run/result.json").exists()


def test_a_budget_is_not_mixed_with_a_number_of_steps():
    with pytest.raises(UsageError, match="max_steps=null"):
        train("run", "max_gradient_evaluations=1000", "trainer.max_steps=5")


def launched_on_a_clock_that_counts_steps(*arguments):
    steps, training_step = [], Learner.training_step
    time.monotonic, clock = lambda: clock() + 60 * len(steps), time.monotonic
    Learner.training_step = lambda *given: (steps.append(0), training_step(*given))[1]
    command(*QUICK, "optimizer=adamw", *arguments)
    return len(steps)


@pytest.mark.parametrize("length", ["data.epochs=3", "max_gradient_evaluations=3882"])
def test_a_time_limit_pauses_the_run_and_any_launch_goes_on_with_it(length):
    train("calm", "optimizer=adamw", length)
    for minutes, steps in (7, 7), (15, 15), (11, 11), (11, 0):  # the second ends with an epoch, and the third the run
        assert len(list(Path().glob("runs/*/result.json"))) == (not steps)
        limit = f"+trainer.max_time.minutes={minutes}" if minutes == 15 else f"trainer.max_time='00:00:{minutes:02}:00'"
        assert on_ranks(1, launched_on_a_clock_that_counts_steps, length, limit) == [steps]
    (folder,) = Path("runs").iterdir()
    torch.testing.assert_close(weights(folder), weights("calm"), rtol=0, atol=0)
    assert rows(folder) == rows("calm")


def test_a_run_without_another_end_is_finished_by_its_time_limit():
    assert train("run", "optimizer=sgd", "trainer.max_epochs=-1", "trainer.max_time='00:00:00:01'")["steps"] > 0
