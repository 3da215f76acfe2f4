"""The CPU backend beside threads, forks, other processes and folders that it cannot write to."""

import os
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import torch
from helpers import sign_exchange_oracle
from helpers.processes import on_ranks

import signsvrg
from signsvrg import SignSGD
from signsvrg.kernels import selection
from signsvrg.kernels.step.numba import NumbaBackend

STEP = """
import torch, signsvrg
def step():
    p = torch.nn.Parameter(torch.zeros(10)); p.grad = torch.ones(10)
    signsvrg.SignSGD([p], lr=1, backend="numba").step()
    assert (p == -1).all()
step()
from signsvrg.kernels.step.numba import _serial
print(sum(_serial._dispatcher.stats.cache_hits.values()), _serial._dispatcher.stats.cache_path, signsvrg.__file__)
"""

THREADS_AND_FORKS = """
import os, torch
from torch.utils.data import DataLoader
from signsvrg.kernels.table import Operand, Table
from signsvrg.kernels.noise import noise_key
from signsvrg.kernels.step.numba import NumbaBackend, _parallel

gradient, snapshot = torch.randn(2, 300_001)
def step(*_):
    operand = Operand(torch.from_numpy(snapshot.numpy() * 2), 0, gradient, lr=0.1, floor=1, snapshot=snapshot)
    tally = NumbaBackend().step(Table.of([operand]), noise_key(0, 0, 0), 1, True).read()
    return tuple(tally), operand.weights.numpy().tobytes()

torch.set_num_threads(1)
alone = step()
assert not _parallel._compiled
torch.set_num_threads(2)
assert step() == alone and _parallel._compiled
assert torch.get_num_threads() == 2
for result in DataLoader(range(2), num_workers=1, collate_fn=step, multiprocessing_context="fork"):
    assert result == step() == alone
if (child := os.fork()) == 0:  # unlike a loader's worker, it still wants two threads
    os._exit(step() != alone)
assert os.waitpid(child, 0)[1] == 0
"""


def python(code, **environment):
    return subprocess.Popen(
        [sys.executable, "-c", code], env=os.environ | environment, stdout=subprocess.PIPE, text=True
    )


def output(process):
    try:
        words = process.communicate(timeout=300)[0].split()
    finally:
        process.kill()
    assert process.returncode == 0
    return words


def test_same_bits_on_any_thread_count_and_after_a_fork():
    output(python(THREADS_AND_FORKS, NUMBA_NUM_THREADS="3"))


@pytest.mark.long
def test_ranks_that_start_together_compile_once(tmp_path):
    ranks = [python(STEP, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2)]
    assert sorted(output(rank)[0] for rank in ranks) == ["0", "1"]


def test_runs_with_nowhere_to_cache(tmp_path):
    # Files in the folders' places stop even root, whom permissions do not.
    package = tmp_path / "site" / "signsvrg"
    shutil.copytree(Path(signsvrg.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    blocked = package / "kernels" / "step" / "__pycache__"
    blocked.touch()
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    assert output(python(STEP, PYTHONPATH=str(package.parent), **homes)) == ["0", "None", str(package / "__init__.py")]


@pytest.fixture
def broken_numba(monkeypatch):
    monkeypatch.setitem(sys.modules, "signsvrg.kernels.step.numba", None)
    selection.select_backend.cache_clear()
    yield
    selection.select_backend.cache_clear()


def parameters():
    return [torch.nn.Parameter(torch.zeros(3))]


def test_auto_picks_numba_on_a_cpu():
    assert SignSGD(parameters(), lr=1).backend == "numba"


def test_auto_falls_back_with_one_warning_and_a_named_backend_fails(broken_numba):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert [SignSGD(parameters(), lr=1).backend for _ in range(2)] == ["reference"] * 2
    assert len(caught) == 1
    assert "numba cannot run: import of" in str(caught[0].message)
    with pytest.raises(RuntimeError, match="backend='numba' cannot run here"):
        SignSGD(parameters(), lr=1, backend="numba")


def test_triton_refuses_cpu_parameters(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    selection.select_backend.cache_clear()
    with pytest.raises(RuntimeError, match="needs parameters on cuda"):
        SignSGD(parameters(), lr=1, backend="triton")


def train_with_one_bare_node():
    """The second rank cannot load its kernels, as on a node without a compiler."""
    if os.environ["RANK"] == "1":
        sys.modules["signsvrg.kernels.step.numba"] = None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        trainer = sign_exchange_oracle.train("automatic", "allreduce", 2)
    told = any("different backends (numba, reference)" in str(warning.message) for warning in caught)
    return (
        trainer.optimizers[0].backend,
        told,
        trainer.optimizers[0].distance,
        sign_exchange_oracle.weights(trainer).tobytes(),
    )


def test_ranks_settle_on_a_backend_that_all_have():
    first, second = on_ranks(2, train_with_one_bare_node)
    assert first == second
    assert first[:2] == ("reference", True)


def train_with_a_miscompiled_job():
    apply = NumbaBackend.apply
    NumbaBackend.apply = lambda self, table, planes, *rest: apply(self, table, ~planes, *rest)
    alone = SignSGD(parameters(), lr=1).backend
    with pytest.warns(UserWarning, match="'apply 2 planes"):
        return alone, sign_exchange_oracle.train("signum", "mean", 2).optimizers[0].backend


def test_the_trial_covers_the_jobs_of_an_exchange():
    assert on_ranks(2, train_with_a_miscompiled_job) == [("numba", "reference")] * 2
