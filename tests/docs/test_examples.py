import runpy
from pathlib import Path

import pytest
from helpers.processes import Job
from helpers.runs import ROOT


@pytest.mark.parametrize("name", ["plain_pytorch", "lightning_sequences"])
def test_example_learns(name):
    assert runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"]() > 0.85


def slow_link_examples():
    mains = [
        runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"] for name in ("slow_link_loop", "language_model")
    ]
    return mains[0](), mains[1](50), mains[1](60), Path("checkpoints/last.ckpt").exists()


def test_the_slow_link_examples_learn_on_two_hosts():
    for accuracy, *losses, saved in Job(2, slow_link_examples, per_host=1, disks=["a", "b"]).results():
        assert accuracy > 0.85
        assert 0 < max(losses) < 3  # ten steps without the checkpoint would not get there
        assert saved
