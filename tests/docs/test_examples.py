import runpy
import shutil
from pathlib import Path

import pytest
import torch
from helpers.processes import Job
from helpers.runs import ROOT

from signsvrg import EigenSign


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


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("snapshots", [False, True])
def test_lora_learns_under_the_transformers_trainer_and_resumes(snapshots):
    from transformers import GPT2Config, GPT2LMHeadModel

    def fit(steps=40):
        torch.manual_seed(0)
        base = GPT2LMHeadModel(GPT2Config(vocab_size=16, n_embd=16, n_layer=1, n_head=2, initializer_range=0.2))
        windows = (torch.arange(8) + torch.randint(16, (160, 1))) % 16
        return example(base, windows, "lora", 0.03, steps, Noted, snapshots)

    class Noted(EigenSign):
        def __init__(self, *given, **named):
            super().__init__(*given, **named)
            optimizers.append(self)

    example, optimizers = runpy.run_path(str(ROOT / "examples/transformers_lora.py"))["fit"], []
    whole = fit()
    shutil.rmtree("lora/checkpoint-40")
    assert fit() == pytest.approx(whole, rel=0.1 if snapshots else 1e-6)
    assert whole < 2
    assert len(optimizers[0].rotated) == 8  # both factors of the block's four layers
