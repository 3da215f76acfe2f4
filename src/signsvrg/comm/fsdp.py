"""A model that FSDP2 has sharded inside each island. Every other module here sees only a rank's own shards."""

import sys
from dataclasses import replace
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from signsvrg.comm.link import Alone, Link
from signsvrg.comm.topology import Topology, grouped, own_group


def is_sharded(tensor: Any) -> bool:
    module = sys.modules.get("torch.distributed.tensor")  # slow to import, and without it there are none
    return module is not None and isinstance(tensor, module.DTensor)


def local(tensor: Any) -> Tensor:
    """What this rank holds of it, in the same memory."""
    return tensor.detach().to_local() if is_sharded(tensor) else tensor


def own_tensors(model: nn.Module) -> list[Tensor]:
    return [local(tensor) for tensor in (*model.parameters(), *model.buffers())]


def sharded_like(part: Tensor, like: Any) -> Any:
    """The inverse of `local`."""
    if not is_sharded(like):
        return part
    layout = {"shape": like.shape, "stride": like.stride()}
    return type(like).from_local(part.to(like.device), like.device_mesh, like.placements, **layout)


def fsdp_modules(model: nn.Module) -> list[Any]:
    fsdp = sys.modules.get("torch.distributed.fsdp")
    return [module for module in model.modules() if fsdp and isinstance(module, fsdp.FSDPModule)]


def reshard(model: nn.Module) -> None:
    """After a forward pass without a backward, FSDP keeps whole copies, which would hide a change to the shards."""
    for module in fsdp_modules(model):
        module.reshard()


def require_no_other_parallelism(model: nn.Module) -> None:
    kinds = {kind.__name__ for module in model.modules() for kind in type(module).__mro__}
    if "FullyShardedDataParallel" in kinds:
        raise ValueError("FSDP1 (FullyShardedDataParallel) is not supported. Shard with torch's fully_shard.")
    if not fsdp_modules(model) and any(map(is_sharded, model.parameters())):
        raise ValueError("Tensor parallelism is not supported. Shard with fully_shard alone, on each island's mesh.")


def sharded_topology(model: nn.Module, group: dist.ProcessGroup | None) -> Topology:
    """Every rank calls it. `group` has the ranks that hold the same shards, and is found if it is None."""
    require_no_other_parallelism(model)
    reshard(model)
    parameters: dict[str, Any] = dict(model.named_parameters())
    if whole := [name for name, p in parameters.items() if p.requires_grad and not is_sharded(p)]:
        raise ValueError(
            f"{whole[0]} is not sharded. Call fully_shard on the whole model too, with each island's mesh."
        )
    meshes = {p.device_mesh for p in parameters.values() if is_sharded(p)}
    if len(meshes) != 1 or (mesh := meshes.pop()).ndim != 1:
        raise ValueError(
            "Hybrid sharding would average floats between the islands, and tensor parallelism is not supported. Give "
            "fully_shard the island's own one-dimensional mesh, such as mesh['shard']."
        )
    device = next(local(p).device for p in parameters.values() if is_sharded(p))
    if device.type != mesh.device_type and device.type != "meta":
        raise ValueError(
            f"FSDP keeps this model's shards on the {device.type}, as CPUOffloadPolicy does, and the link carries only "
            f"what is on {mesh.device_type}. Drop offload_policy. With local steps, offload=True keeps their own "
            "state in host memory."
        )
    own = (mesh.get_local_rank(), [(name, tuple(p.shape)) for name, p in parameters.items()], mesh.size())
    if group is None:
        places = grouped([place for place, *_ in Link(device).gather_objects(own)])
        group = own_group(places, device)
    flat = Topology.flat(device, group)
    found = flat.world.gather_objects(own)
    if any(other[1] != own[1] for other in found):
        raise ValueError("The islands hold different parameters. Pipeline parallelism is not supported.")
    if any(other != own for other in found):
        raise ValueError(
            "process_group has to join the ranks that hold the same shard in equally large islands, such as "
            "mesh['replicate'].get_group(). Or leave it unset."
        )
    if flat.world.size == 1:
        alone = Alone(device, flat.traffic)
        flat = replace(flat, outer=alone, between=alone)
    return replace(flat, shards=Link(device, mesh.get_group(), flat.traffic, slow=False))


@torch.no_grad()
def whole_on(part: Tensor, like: Any) -> Tensor:
    """Every rank of the island calls it with its shard of a tensor that is laid out as `like`."""
    return sharded_like(part, like).full_tensor()


def shard_of(whole: Tensor, like: Any, source: int | None) -> Any:
    """From the island's rank `source`, or with None from this rank's own copy."""
    from torch.distributed.tensor import distribute_tensor

    return distribute_tensor(whole.to(like.device), like.device_mesh, like.placements, src_data_rank=source)
