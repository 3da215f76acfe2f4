"""The commands as users type them."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from helpers.runs import ROOT


def call(*command, **options):
    return subprocess.run([*map(str, command)], capture_output=True, text=True, timeout=400, **options)


def test_unknown_config_name_lists_the_known_ones():
    process = call(sys.executable, ROOT / "train.py", "optimizer=signsvrg_var3")
    assert process.returncode == 1
    assert "signsvrg_var2" in process.stderr


@pytest.mark.parametrize(
    ("group", "lead", "body"), [("experiment", "\ufeff", "seed: 3"), ("optimizer", "---\n", "optimizer_name: mine")]
)
def test_config_whose_header_hydra_misses_is_refused(tmp_path, group, lead, body):
    (tmp_path / group).mkdir()
    (tmp_path / group / "mine.yaml").write_text(f"{lead}# @package _global_\n{body}\n", encoding="utf-8")
    process = call(sys.executable, ROOT / "train.py", "--config-dir", tmp_path, f"{group}=mine")
    assert process.returncode == 1
    assert f"{group}/mine.yaml would be ignored" in process.stderr


def test_config_in_another_encoding_is_told_the_cure(tmp_path):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment" / "mine.yaml").write_text("# @package _global_\nseed: 3\n", encoding="utf-16")
    process = call(sys.executable, ROOT / "train.py", "--config-dir", tmp_path, "experiment=mine")
    assert process.returncode == 1
    assert "Save your config files as UTF-8" in process.stderr.splitlines()[-1]


def test_installed_from_a_git_url_it_runs_anywhere_on_two_devices(tmp_path):
    """pip builds a wheel on the way, so this covers the wheel's contents too."""
    source, site = tmp_path / "source", tmp_path / "site"
    for name in ("src", "pyproject.toml", "README.md", ".gitignore"):
        source.mkdir(exist_ok=True)
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, source / name)
    git = ("git", "-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false")
    for arguments in (("init",), ("add", "."), ("commit", "-m", "Test")):
        call(*git, *arguments, cwd=source, check=True)
    offline = ("--no-deps", "--no-build-isolation", "--no-index")
    call(sys.executable, "-m", "pip", "install", *offline, "--target", site, f"git+{source.as_uri()}", check=True)
    assert (site / "signsvrg/py.typed").exists()
    (site / "signsvrg/bench/conf/data/digits.yaml").write_text("defaults: [base, _self_]\nname: digits\nepochs: 2\n")

    overrides = ("trainer.accelerator=cpu", "trainer.devices=2", "exchange=mean", "optimizer.backend=reference")
    process = call(site / "bin/signsvrg-train", *overrides, env=os.environ | {"PYTHONPATH": str(site)})
    assert (process.returncode, process.stderr) == (0, "")
    (folder,) = Path("runs").iterdir()
    assert str(folder.resolve()) in process.stdout
    assert {"epochs": 2, "ranks": 2}.items() <= json.loads((folder / "result.json").read_text()).items()
    assert len(list(folder.glob("wandb/offline-run-*"))) == 1
