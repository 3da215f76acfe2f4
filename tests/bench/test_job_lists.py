"""How slurm/array.sbatch reads a list. In place of srun, a script prints what it was given."""

import os
import subprocess
from pathlib import Path

import pytest
from helpers.runs import ROOT


def run_array(content, number=None):
    Path("jobs.txt").write_bytes(content)
    Path("slurm").mkdir(exist_ok=True)
    Path("slurm/site.sh").touch()
    Path("srun").write_text("#!/bin/sh\nprintf '%s\\n' \"$@\"\n")
    Path("srun").chmod(0o755)
    environment = {"PATH": f"{Path.cwd()}:{os.environ['PATH']}", "SLURM_ARRAY_TASK_ID": str(number or "")}
    command = ["bash", ROOT / "slurm/array.sbatch", "jobs.txt", "last=common"]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    return done.stdout.rpartition("last=common\n")[2].splitlines() if done.returncode == 0 else done.stderr


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_comments_blank_lines_and_marks(encoding):
    content = "# wide, as in Bob's\r\n \t\r\nseed=1 sweep=a#b # it's the first\r\n\r\n  seed=2".encode(encoding)
    assert run_array(content) == ["2"]
    assert [run_array(content, number) for number in (1, 2)] == [["seed=1", "sweep=a#b"], ["seed=2"]]
    assert "count from 1 to 2" in run_array(content, 3)


@pytest.mark.parametrize(
    ("written", "given"),
    [
        ("'hidden=[64, 64]'", "hidden=[64, 64]"),
        ('hidden="[64, 64]"', "hidden=[64, 64]"),
        ("hidden=[64,64]", "hidden=[64,64]"),
        ("lr='0.1'", "lr=0.1"),
        ("root='/mes données, #2'", "root='/mes données, #2'"),
        ("\"sweep='a,b'\"", "sweep='a,b'"),
    ],
)
def test_quotes(written, given):
    assert run_array(f"{written} seed=1\n".encode(), 1) == [given, "seed=1"]
