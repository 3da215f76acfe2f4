"""What the first release stored still trains on, and what was written against any release still runs."""

import functools
import json
import shutil
import tomllib
from importlib.metadata import EntryPoint
from pathlib import Path

import pytest
import release_programs as programs
import torch
from helpers.processes import Job, on_ranks
from helpers.runs import ROOT, command, rows, weights
from hydra.utils import get_object
from release_programs import ROUNDING

from signsvrg.bench.report.cli import write_report
from signsvrg.bench.runs.identity import folder_name

STORED = Path(__file__).parents[1] / "released" / "v1"
SURFACE = json.loads((STORED / "surface.json").read_text())
SURFACES = {path.parent.name: json.loads(path.read_text()) for path in sorted(STORED.parent.glob("*/surface.json"))}
ENDINGS = torch.load(STORED / "endings.pt", weights_only=True)
PLAIN = ("~recipe", "schedule.decay=cosine", "decay_norms_and_biases=true")  # as docs/cifar.md gives them
OLD_RECIPES = {"experiment=cifar10": (*PLAIN, "data.epochs=160"), "experiment=cifar100": PLAIN}
composed = functools.cache(functools.partial(programs.composed, ROOT))


@pytest.mark.parametrize("name", programs.OPTIMIZERS)
def test_a_library_checkpoint_trains_on_to_the_releases_weights(name):
    stored = torch.load(STORED / f"{name}.pt", weights_only=True)
    torch.testing.assert_close(programs.plain_loop(name, range(9, 30), stored)["model"], ENDINGS[name], **ROUNDING)
    torch.testing.assert_close(programs.plain_loop(name, range(30))["model"], ENDINGS[name], **ROUNDING)


@pytest.mark.parametrize("name", programs.ON_TWO_RANKS)
def test_a_two_rank_checkpoint_trains_on_to_the_releases_weights(name):
    for ending in on_ranks(2, programs.fit_on_two, name, 3, STORED / f"{name}-mean.ckpt"):
        torch.testing.assert_close(ending, ENDINGS[f"{name}-mean"], **ROUNDING)


def test_run_folders_are_found_continued_and_reported():
    shutil.copytree(STORED / "runs", "runs")
    interrupted, finished = folders = sorted(Path("runs").iterdir())
    result, early_rows = (finished / "result.json").read_bytes(), rows(interrupted)
    assert write_report(Path("runs")) == "2 runs: 1 unfinished, 1 finished."

    Job(1, command, *programs.FINISHED).results()
    Job(1, command, *programs.INTERRUPTED, programs.STOP_AT).results()
    assert sorted(path.parent for path in Path("runs").glob("*/run.json")) == folders
    assert (finished / "result.json").read_bytes() == result
    assert rows(interrupted)[: len(early_rows)] == early_rows
    expected_weights, expected = ENDINGS["interrupted"]
    torch.testing.assert_close(weights(interrupted), expected_weights, **ROUNDING)
    found = json.loads((interrupted / "result.json").read_text()) | {"seconds": expected["seconds"]}
    assert {key: found[key] for key in expected} == pytest.approx(expected)

    Job(1, command, *programs.FINISHED, "trainer.max_epochs=3", f"run_dir={finished}").results()
    assert json.loads((finished / "result.json").read_text())["steps"] == 33
    assert write_report(Path("runs")) == "2 runs: 2 finished."


def each_released(section):
    return [(release, name) for release, surface in SURFACES.items() for name in surface[section]]


@pytest.mark.parametrize(("release", "name"), each_released("signatures"))
def test_public_names_keep_their_arguments(release, name):
    old, new = SURFACES[release]["signatures"][name], programs.signature(get_object(name))
    positional = [argument for argument in old if argument.startswith("POSITIONAL")]
    assert new[: len(positional)] == positional
    assert set(old) <= set(new)
    assert all("=" in argument for argument in set(new) - set(old))


def test_commands_stay():
    scripts = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["scripts"]
    for _, name in each_released("commands"):
        assert callable(EntryPoint(name, scripts[name], "console_scripts").load())


def test_config_keys_stay():
    assert {key for _, key in each_released("keys")} <= set(programs.dotted(programs.composed(ROOT)))


@pytest.mark.parametrize(("release", "choice"), each_released("folders"))
def test_each_choice_keeps_its_keys_and_its_folder(release, choice):
    config = composed(choice, *OLD_RECIPES.get(choice, ()) * (release == "v1"))
    assert set(SURFACES[release]["further keys"][choice]) <= set(programs.dotted(config))
    assert folder_name(config) == SURFACES[release]["folders"][choice]


@pytest.mark.parametrize("name", ["mlp", "cnn", "resnet20", "resnet18"])
def test_a_users_model_config_still_finds_its_target(name):
    assert get_object(f"signsvrg.bench.models.{name}").__name__ == name


def test_a_moved_target_and_a_new_unset_key_keep_the_folder():
    moved = programs.composed(ROOT, "model.network._target_=signsvrg.bench.tasks.images.networks.mlp", "+later=null")
    assert folder_name(moved) == SURFACE["folders"]["model=mlp"]
    assert folder_name(programs.composed(ROOT, "model.network._target_=mine.mlp")) != folder_name(moved)


def test_an_added_key_counts_only_where_it_has_an_effect():
    def name(*overrides):
        return folder_name(programs.composed(ROOT, *overrides))

    assert name("powersgd_rank=9") == SURFACE["folders"]["model=mlp"]
    assert name("powersgd_rank=9", "exchange=powersgd") != name("exchange=powersgd")
