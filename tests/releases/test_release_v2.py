"""What the second release stored still opens, and trains on to that release's own weights and bits."""

import json
import os
import shutil
from pathlib import Path

import pytest
import release_programs
import release_programs_v2 as programs
import torch
from helpers.processes import on_ranks, once
from helpers.runs import command, rows, weights
from release_programs import ROUNDING

from signsvrg.bench.report.cli import write_report

STORED = Path(__file__).parents[1] / "released" / "v2"
ENDINGS = torch.load(STORED / "endings.pt", weights_only=True)
CODEC_ROUNDING = {"rtol": 0, "atol": 1e-6}  # it sums in float32


def everything():
    rank, ranks = int(os.environ["RANK"]), os.environ["WORLD_SIZE"]
    found = {
        name: [programs.fit(name, save="new.ckpt"), programs.fit(name, STORED / f"{name}-{ranks}.ckpt")]
        for name in programs.STRATEGIES
    }
    for name, stored in torch.load(STORED / f"plain-{ranks}.pt", weights_only=True)[rank].items():
        found[name] = [programs.plain_loop(name, range(15))[1], programs.plain_loop(name, range(6, 15), stored)[1]]
    return found


@once
def outcomes(ranks):
    return on_ranks(ranks, everything)


@pytest.mark.parametrize("ranks", programs.RANKS)
@pytest.mark.parametrize("name", [*programs.STRATEGIES, "hook", "local"])
def test_afresh_and_from_its_checkpoint_a_program_ends_as_released(ranks, name):
    for found, released in zip(outcomes(ranks), ENDINGS[ranks], strict=True):
        torch.testing.assert_close(found[name], [released[name]] * 2, **CODEC_ROUNDING)


def test_the_second_format_of_snapshots_trains_on():
    stored = torch.load(STORED / "adaptive.pt", weights_only=True)
    ending = release_programs.plain_loop("adaptive", range(9, 30), stored)["model"]
    torch.testing.assert_close(ending, ENDINGS["adaptive"], **ROUNDING)


def continue_all():
    for overrides in (*programs.RUNS.values(), (*programs.RUNS["local"], "trainer.max_epochs=1", "seed=1")):
        command(*overrides)


def test_run_folders_are_continued_and_reported():
    shutil.copytree(STORED / "runs", "runs")
    (finished,) = Path("runs").glob("*/result.json")
    result, early_rows = finished.read_bytes(), {path.name: rows(path) for path in Path("runs").iterdir()}
    assert write_report(Path("runs")) == "3 runs: 2 unfinished, 1 finished."
    on_ranks(2, continue_all)
    assert finished.read_bytes() == result
    for name, expected_weights, expected in ENDINGS["runs"].values():
        folder = Path("runs", name)
        assert rows(folder)[: len(early_rows[name])] == early_rows[name]
        torch.testing.assert_close(weights(folder), expected_weights, **CODEC_ROUNDING)
        found = json.loads((folder / "result.json").read_text()) | {"seconds": expected["seconds"]}
        for key, value in expected.items():
            assert found[key] == (value if isinstance(value, str) else pytest.approx(value, rel=1e-5)), key
    assert write_report(Path("runs")) == "3 runs: 3 finished."
