"""Memory and checkpoint size of LoRA on distilgpt2, with and without snapshots. Needs Linux, transformers and peft."""

import io
import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import peft
import torch
from transformers import AutoModelForCausalLM

from signsvrg import VarianceReducer


def measure(share_frozen: bool | None) -> str:
    base = AutoModelForCausalLM.from_pretrained("distilbert/distilgpt2")
    model = peft.get_peft_model(base, peft.LoraConfig(r=8, fan_in_fan_out=True)).train()
    optimizer = torch.optim.AdamW([parameter for parameter in model.parameters() if parameter.requires_grad])
    batches, reducer = list(torch.randint(50_000, (2, 1, 16))), None

    def loss(batch: torch.Tensor) -> torch.Tensor:
        return model(batch, labels=batch).loss

    if share_frozen is not None:
        reducer = VarianceReducer(model, optimizer, loss, batches, progress_bar=False, share_frozen=share_frozen)
    for batch in batches * 2:
        reducer.backward(batch) if reducer else loss(batch).backward()
        optimizer.step()
        optimizer.zero_grad()
    states = [peft.get_peft_model_state_dict(model), optimizer.state_dict(), reducer and reducer.state_dict()]
    torch.save(states, file := io.BytesIO())
    status = Path("/proc/self/status").read_text()
    peak, final = (int(re.search(rf"{key}:\s*(\d+)", status)[1]) >> 10 for key in ("VmHWM", "VmRSS"))
    return f"{final} MiB in training, {peak} MiB at the peak, checkpoint {file.tell() / 2**20:.1f} MiB"


def main() -> None:
    for name, share_frozen in (("AdamW alone", None), ("with snapshots", False), ("share_frozen=True", True)):
        with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as fresh:  # the peak never falls
            print(f"{name}: {fresh.submit(measure, share_frozen).result()}")


if __name__ == "__main__":
    main()
