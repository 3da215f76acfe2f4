"""Fine-tunes a pretrained language model on a text file, under each preset and in floats. Needs transformers.

Each rank stands for a host: torchrun --nproc-per-node 2 studies/timing/bench_finetune.py TEXT_FILE
"""

import argparse
from pathlib import Path

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.nn.parallel import DistributedDataParallel
from torch.optim import AdamW, Optimizer
from transformers import AutoModelForCausalLM, AutoTokenizer

from signsvrg import LocalSteps, OneBitState, onebit_hook
from signsvrg.bench.baselines import Muon
from signsvrg.comm.settings import PRESETS
from signsvrg.optim.hidden import find_hidden

CONTEXT, RANK_BATCH, HELD_OUT = 64, 2, 64
METHODS = ("adamw", *PRESETS, "muon")


@torch.no_grad()
def held_out_loss(model: nn.Module, windows: Tensor) -> float:
    own = windows[dist.get_rank() :: dist.get_world_size()]
    loss = torch.stack([model.eval()(batch, labels=batch).loss for batch in own.split(4)]).mean()
    dist.all_reduce(loss)
    return loss.item() / dist.get_world_size()


def optimizers_for(method: str, model: nn.Module, lr: float) -> list[Optimizer]:
    hidden = find_hidden(model, method == "muon")
    matrices, rest = ([p for p in model.parameters() if (p in hidden) == wanted] for wanted in (True, False))
    optimizers: list[Optimizer] = [AdamW(rest, lr, fused=True)]
    if matrices:  # the ranks share the iterations out, which take most of a step
        settings = {"lr": lr, "weight_decay": 0.01, "momentum": 0.9, "shapes": hidden}
        optimizers.append(ZeroRedundancyOptimizer(matrices, Muon, **settings))
    return optimizers


def fine_tune(windows: Tensor, method: str, options: argparse.Namespace) -> str:
    torch.manual_seed(dist.get_rank())
    model = wrapper = AutoModelForCausalLM.from_pretrained(options.model)
    optimizers, state = optimizers_for(method, model, options.lr), None
    schedules = [torch.optim.lr_scheduler.LinearLR(each, 1, 0, options.steps) for each in optimizers]
    preset = {k: v for k, v in PRESETS.get(method, {}).items() if k not in ("island_size", "local_checkpoints")}
    if "sync_every" in preset:
        state = LocalSteps(model, optimizers, **preset)
    else:
        wrapper = DistributedDataParallel(model, broadcast_buffers=False)
        if preset:
            state = OneBitState(wrapper, bits={"onebit": 1, "twobit": 2}[preset["exchange"]])
            wrapper.register_comm_hook(state, onebit_hook)
    model.train()
    for indices in torch.randint(len(windows) - HELD_OUT, (options.steps, RANK_BATCH)):
        model.zero_grad()
        wrapper(windows[indices], labels=windows[indices]).loss.backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1)
        for optimizer, schedule in zip(optimizers, schedules, strict=True):
            optimizer.step()
            schedule.step()
    if isinstance(state, LocalSteps):
        state.sync()
    bits = f", {state.bits_sent / options.steps / model.num_parameters():.2f} bits a parameter a step" if state else ""
    return f"{method}: held-out loss {held_out_loss(model, windows[-HELD_OUT:]):.3f}{bits}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("text", type=Path)
    parser.add_argument("--model", default="distilbert/distilgpt2")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--steps", type=int, default=32)
    parser.add_argument("--lr", type=float, default=2e-4)
    options = parser.parse_args()
    dist.init_process_group("gloo")
    say = print if dist.get_rank() == 0 else lambda *_, **__: None
    tokens = AutoTokenizer.from_pretrained(options.model)(options.text.read_text(encoding="utf-8"), verbose=False)
    windows = torch.tensor(tokens.input_ids).unfold(0, CONTEXT, CONTEXT)
    say(f"as it comes: {held_out_loss(AutoModelForCausalLM.from_pretrained(options.model), windows[-HELD_OUT:]):.3f}")
    for method in options.methods:
        say(fine_tune(windows, method, options), flush=True)
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
