"""A rank's peak memory under local steps, with and without sharding, on two islands of two CPU ranks.

The model is a Llama of about 50M parameters. It needs Linux, and `transformers` from the dev extra.
"""

import json
import os
import re
import subprocess
import sys
from pathlib import Path


def megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def be_a_rank(sharded: bool) -> None:
    import torch
    import torch.distributed as dist
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard
    from torch.utils._pytree import tree_leaves
    from transformers import LlamaConfig, LlamaForCausalLM

    from signsvrg import LocalSteps

    dist.init_process_group("gloo")
    mesh = init_device_mesh("cpu", (2, 2), mesh_dim_names=("replicate", "shard"))

    def train(width: int, layers: int) -> tuple[int, float, LocalSteps]:
        torch.manual_seed(0)
        shape = {"hidden_size": width, "intermediate_size": 3 * width, "num_hidden_layers": layers}
        model = LlamaForCausalLM(LlamaConfig(vocab_size=8192, num_attention_heads=8, **shape))
        parameters = sum(parameter.numel() for parameter in model.parameters())
        if sharded:
            for module in (*model.model.layers, model):
                fully_shard(module, mesh=mesh["shard"])
        else:
            group = mesh["shard"].get_group()
            model = torch.nn.parallel.DistributedDataParallel(model, process_group=group, gradient_as_bucket_view=True)
        optimizer = torch.optim.AdamW(model.parameters(), 1e-4)
        local = LocalSteps(model, optimizer, 2, "twobit", outer_lr=1.5, outer_momentum=0.5)
        for _ in range(4):
            tokens = torch.randint(8192, (1, 16))
            optimizer.zero_grad()
            model(tokens, labels=tokens).loss.backward()
            optimizer.step()
        return parameters, megabytes("VmHWM"), local

    train(16, 1)  # so that the idle process has all the code
    idle = megabytes("VmRSS")
    Path("/proc/self/clear_refs").write_text("5")
    parameters, peak, local = train(512, 12)
    ((state,),) = local.state_dict().values()
    ours = tree_leaves([state["shared"], state["residuals"]])
    own = sum(leaf.nbytes for leaf in ours if isinstance(leaf, torch.Tensor)) / 2**20
    if dist.get_rank() == 0:
        print(
            json.dumps({"sharded": sharded, "parameters": parameters, "peak MiB": peak - idle, "our state, MiB": own})
        )
    dist.barrier()


if __name__ == "__main__":
    if "RANK" in os.environ:
        be_a_rank(sys.argv[1] == "sharded")
    else:
        torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=4", "--master-addr=127.0.0.1"]
        for kind in ("whole", "sharded"):  # freed tensors go back to the system, as they would go back to a GPU's pool
            subprocess.run(
                [*torchrun, __file__, kind], check=True, env=os.environ | {"MALLOC_MMAP_THRESHOLD_": "65536"}
            )
