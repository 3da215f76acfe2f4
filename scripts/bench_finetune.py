"""Fine-tunes a pretrained language model on a text file with `onebit_hook`, and again in fp32. Needs transformers.

torchrun --nproc-per-node 2 scripts/bench_finetune.py TEXT_FILE
"""

import argparse
from pathlib import Path

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from transformers import AutoModelForCausalLM, AutoTokenizer

from signsvrg import OneBitState, onebit_hook

CONTEXT, RANK_BATCH, HELD_OUT = 64, 2, 64


@torch.no_grad()
def held_out_loss(model: nn.Module, windows: Tensor) -> float:
    own = windows[dist.get_rank() :: dist.get_world_size()]
    loss = torch.stack([model.eval()(batch, labels=batch).loss for batch in own.split(4)]).mean()
    dist.all_reduce(loss)
    return loss.item() / dist.get_world_size()


def fine_tune(windows: Tensor, onebit: bool, options: argparse.Namespace) -> str:
    torch.manual_seed(dist.get_rank())
    model = AutoModelForCausalLM.from_pretrained(options.model)
    wrapper, state = DistributedDataParallel(model, broadcast_buffers=False), None
    if onebit:
        wrapper.register_comm_hook(state := OneBitState(wrapper), onebit_hook)
    optimizer = torch.optim.AdamW(model.parameters(), options.lr, fused=True)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, options.steps)
    before = held_out_loss(model, windows[-HELD_OUT:])
    model.train()
    for indices in torch.randint(len(windows) - HELD_OUT, (options.steps, RANK_BATCH)):
        optimizer.zero_grad()
        wrapper(windows[indices], labels=windows[indices]).loss.backward()
        optimizer.step()
        schedule.step()
    bits = (
        64 * (1 - 1 / dist.get_world_size())
        if state is None
        else state.bits_sent / options.steps / model.num_parameters()
    )
    after = held_out_loss(model, windows[-HELD_OUT:])
    return f"{'onebit' if onebit else 'fp32'}: held-out loss {before:.3f} -> {after:.3f}, {bits:.2f} bits a coordinate"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("text", type=Path)
    parser.add_argument("--model", default="distilbert/distilgpt2")
    parser.add_argument("--steps", type=int, default=40)
    parser.add_argument("--lr", type=float, default=2e-4)
    options = parser.parse_args()
    dist.init_process_group("gloo")
    tokens = AutoTokenizer.from_pretrained(options.model)(options.text.read_text(encoding="utf-8"), verbose=False)
    windows = torch.tensor(tokens.input_ids).unfold(0, CONTEXT, CONTEXT)
    for onebit in (True, False):
        line = fine_tune(windows, onebit, options)
        if dist.get_rank() == 0:
            print(line, flush=True)
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
