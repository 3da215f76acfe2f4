"""Times a training step under EigenSign beside its peers, on the GPU if there is one, and counts their state.

The optimizers take turns, ten steps at a time, so that each turn holds one renewal of the bases and a busy machine
slows all alike. Each figure is the median turn. SOAP and SPlus need the extra `baselines`.
"""

import argparse
import statistics
import time
from pathlib import Path
from typing import Any

import torch
from hydra import compose
from hydra.utils import instantiate
from torch import nn
from torch.utils._pytree import tree_leaves

from signsvrg import EigenSign
from signsvrg.bench.conf import configs
from signsvrg.bench.models import gpt
from signsvrg.bench.steering import build_optimizer

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
OPTIMIZERS = ("muon", "eigensign", "adamw", "soap", "splus")
MODELS = {  # the batch size, and the network
    "gpt of 0.14M parameters": (32, {"context": 64, "width": 64, "layers": 2, "heads": 2}),
    "gpt of 1.4M parameters": (16, {"context": 32, "width": 192, "layers": 3, "heads": 4}),
}
TURN = 10


def clock() -> float:
    if DEVICE.type == "cuda":
        torch.cuda.synchronize()
    return time.perf_counter()


def contender(name: str, shape: dict[str, int]) -> tuple[nn.Module, torch.optim.Optimizer]:
    torch.manual_seed(0)
    model = gpt(vocabulary=256, **shape).to(DEVICE)
    factory = instantiate(compose("config", [f"optimizer={name}"]).optimizer, _convert_="all")
    return model, build_optimizer(factory, model, may_fuse=True, vector_settings={})


def turn(model: nn.Module, optimizer: torch.optim.Optimizer, batches: torch.Tensor) -> tuple[float, float]:
    """The mean milliseconds of a whole step, and of the optimizer's part."""
    began, stepping = clock(), 0.0
    for tokens in batches:
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(tokens[:, :-1]).flatten(0, 1), tokens[:, 1:].flatten()).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1)
        before = clock()
        optimizer.step()
        stepping += clock() - before
    return 1e3 * (clock() - began) / len(batches), 1e3 * stepping / len(batches)


def report_times(title: str, batch_size: int, shape: dict[str, int], turns: int) -> None:
    contenders = {name: contender(name, shape) for name in OPTIMIZERS}
    times: dict[str, list[tuple[float, float]]] = {name: [] for name in OPTIMIZERS}
    for _ in range(turns + 1):  # the first is not counted
        batches = torch.randint(256, (TURN, batch_size, shape["context"] + 1), device=DEVICE)
        for name, pair in contenders.items():
            times[name].append(turn(*pair, batches))
    medians = {name: list(map(statistics.median, zip(*rows[1:], strict=True))) for name, rows in times.items()}
    print(f"\n{title}\n\n| optimizer | training step, ms | × Muon | optimizer's step, ms |\n|---|--:|--:|--:|")
    for name, (whole, own) in medians.items():
        print(f"| {name} | {whole:.1f} | {whole / medians['muon'][0]:.2f} | {own:.1f} |", flush=True)


def report_state() -> None:
    from transformers import GPT2Config, GPT2LMHeadModel

    model: Any = GPT2LMHeadModel(GPT2Config())
    for noise in (0, 1):
        state = EigenSign(model, 0.01, noise=noise).state_dict()["state"]
        values = sum(tensor.numel() for tensor in tree_leaves(state))
        print(f"On GPT-2 124M with noise={noise}, the state is {values / (2 * model.num_parameters()):.2f} × AdamW's.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=9)
    options = parser.parse_args()
    print(f"{DEVICE}, {torch.get_num_threads()} threads, torch {torch.__version__}")
    with configs(Path(__file__).parents[1]):
        for title, (batch_size, shape) in MODELS.items():
            report_times(title, batch_size, shape, options.turns)
    report_state()


if __name__ == "__main__":
    main()
