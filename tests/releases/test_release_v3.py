"""What the third release stored on two hosts still opens, and trains on to that release's own weights and bits."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import release_programs_v3 as programs
import torch
from helpers.processes import once
from helpers.runs import TIMES, command, rows, weights

from signsvrg.bench.report.cli import write_report

STORED = Path(__file__).parents[1] / "released" / "v3"
ENDINGS = torch.load(STORED / "endings.pt", weights_only=True)
CODEC_ROUNDING = {"rtol": 0, "atol": 1e-6}  # it sums in float32
RUN_ROUNDING = {"rtol": 0, "atol": 1e-4}  # Muon orthogonalizes in bfloat16, and the sharded run is in float32


def copy_disks():
    for disk in programs.DISKS:
        shutil.copytree(STORED / disk, disk)


def everything():
    found = {name: [programs.fit(name), programs.fit(name, f"{name}.ckpt")] for name in programs.STRATEGIES}
    for name, stored in torch.load(f"plain-{os.environ['RANK']}.pt", weights_only=True).items():
        found[name] = [programs.plain_loop(name, range(15))[1], programs.plain_loop(name, range(7, 15), stored)[1]]
    return found


@once
def outcomes():
    copy_disks()
    return programs.on_two_hosts(everything).results()


@pytest.mark.parametrize("name", [*programs.STRATEGIES, *programs.LOOPS])
def test_afresh_and_from_its_checkpoint_a_program_ends_as_released(name):
    for found, released in zip(outcomes(), ENDINGS["programs"], strict=True):
        torch.testing.assert_close(found[name], [released[name]] * 2, **CODEC_ROUNDING)


def continue_all():
    for overrides in (*programs.RUNS.values(), (*programs.RUNS["overlapped"], "trainer.max_epochs=1", "seed=1")):
        command(*overrides)


def test_run_folders_on_two_disks_are_continued_and_reported():
    copy_disks()
    runs = Path(programs.DISKS[0], "runs")
    (finished,) = runs.glob("*/result.json")
    result, early_rows = finished.read_bytes(), {path.name: rows(path) for path in runs.iterdir()}
    assert write_report(runs) == "4 runs: 3 unfinished, 1 finished."
    programs.on_two_hosts(continue_all).results()
    assert finished.read_bytes() == result
    for name, expected_weights, expected in ENDINGS["runs"].values():
        folder = runs / name
        assert rows(folder)[: len(early_rows[name])] == early_rows[name]
        torch.testing.assert_close(weights(folder), expected_weights, **RUN_ROUNDING)
        found = json.loads((folder / "result.json").read_text())
        # In floats a checkpoint has only the first rank's count, which is not that of the ranks with smaller shards.
        uncounted = ["link_bits_sent"] if name == ENDINGS["runs"]["sharded"][0] else []
        # That release counted the bits inside an island of each save and validation with a message in flight.
        uncounted += ["bits_sent"] if name == ENDINGS["runs"]["overlapped"][0] else []
        for key in expected.keys() - {*TIMES, *uncounted}:
            value = expected[key]
            assert found[key] == (value if isinstance(value, str) else pytest.approx(value, rel=1e-3)), key
    assert write_report(runs) == "4 runs: 4 finished."


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("onebit.hook", "OneBitState"),
        ("onebit.hook", "onebit_hook"),
        ("sharded", "CompressedShards"),
        ("watching", "Hook"),
    ],
)
def test_what_a_pickled_model_names_is_still_found(module, name):
    """In a new interpreter, which has not imported signsvrg."""
    stored = f"csignsvrg.exchange.{module}\n{name}\n.".encode()
    program = f"import pickle; print(pickle.loads({stored!r}).__name__)"
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout.strip() == name
