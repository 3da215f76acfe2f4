"""A host's peak memory, and the cost of a save in mid-round, for 100M parameters on two hosts of one CPU rank.

The model is a Llama under AdamW. It needs Linux, 10 GB of memory, and `transformers` from the dev extra.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from bench_memory import megabytes

STRATEGIES = ("ddp", "svrg_auto", "not_orthogonalized")  # the last has Muon's and EigenSign's costlier outer step
STEPS = 17  # before the save, which then comes one step into a round of two, four or eight


def be_a_rank(strategy: str) -> None:
    import torch
    from lightning.pytorch import LightningModule, Trainer
    from transformers import LlamaConfig, LlamaForCausalLM

    from signsvrg import SVRGStrategy

    class Model(LightningModule):
        def __init__(self) -> None:
            super().__init__()
            torch.manual_seed(0)
            shape = {"hidden_size": 768, "intermediate_size": 2048, "num_hidden_layers": 12, "num_attention_heads": 12}
            self.net = LlamaForCausalLM(LlamaConfig(vocab_size=10_000, **shape))

        def training_step(self, tokens: torch.Tensor) -> torch.Tensor:
            return self.net(tokens, labels=tokens).loss

        def configure_optimizers(self) -> torch.optim.Optimizer:
            return torch.optim.AdamW(self.parameters(), 1e-4, fused=True)

        def on_train_batch_end(self, *_: Any) -> None:
            if self.global_step < STEPS:
                return
            found = {"strategy": strategy, "parameters": sum(p.numel() for p in self.parameters())}
            found |= {"peak in training, MiB": megabytes("VmHWM")}
            self.trainer.strategy.barrier()
            began = time.perf_counter()
            self.trainer.save_checkpoint("saved/last.ckpt")
            found |= {"seconds for a save": time.perf_counter() - began, "peak in a save, MiB": megabytes("VmHWM")}
            sizes = {file.stat().st_ino: file.stat().st_size for file in Path("saved").rglob("*") if file.is_file()}
            if self.global_rank == 0:
                print(json.dumps(found | {"written, MiB": sum(sizes.values()) / 2**20}), flush=True)
            os._exit(0)  # the save has to be in mid-run, and the rest would show nothing

    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    chosen = SVRGStrategy.from_preset("svrg_auto", outer_momentum=0.4) if strategy == STRATEGIES[-1] else strategy
    trainer = Trainer(strategy=chosen, accelerator="cpu", devices=1, num_nodes=2, max_steps=2 * STEPS, **quiet)
    # The hosts halve the data, and the save must not fall on an epoch's end.
    trainer.fit(Model(), torch.utils.data.DataLoader(torch.randint(10_000, (4 * STEPS, 32)), batch_size=1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("strategies", nargs="*", default=STRATEGIES)
    parser.add_argument("--second-disk", help="a folder for the second host, which otherwise shares the first's disk")
    options = parser.parse_args()
    shared = os.environ | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "29533", "WORLD_SIZE": "2", "LOCAL_RANK": "0"}
    # Freed tensors go back to the system, as they would go back to a GPU's pool.
    shared |= {"MALLOC_MMAP_THRESHOLD_": "65536", "OMP_NUM_THREADS": "1"}
    for strategy in options.strategies:
        with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory(dir=options.second_disk) as second:
            command = [sys.executable, Path(__file__).resolve(), strategy]
            hosts = [
                subprocess.Popen(command, cwd=folder, env=shared | {"NODE_RANK": str(number)})
                for number, folder in enumerate((first, second))
            ]
            if any([host.wait() for host in hosts]):  # noqa: C419  (both have to end)
                sys.exit("A rank failed; its error is above.")


if __name__ == "__main__":
    be_a_rank(sys.argv[1]) if "NODE_RANK" in os.environ else main()
