"""FSDP2 inside each island, and a compressed exchange between islands."""

import warnings
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.strategies import ModelParallelStrategy, Strategy
from lightning.pytorch.trainer.states import TrainerFn
from torch import Tensor
from torch.distributed.device_mesh import DeviceMesh
from torch.optim import Optimizer
from torch.utils._pytree import tree_map
from typing_extensions import override

from signsvrg.catalog import build_exchange, checked_settings
from signsvrg.comm.fsdp import fsdp_modules, is_sharded, own_tensors, reshard, shard_of, sharded_topology
from signsvrg.comm.replicas import start_equal
from signsvrg.comm.settings import CHOICES, AveragerName, IslandSize
from signsvrg.comm.topology import islands_on, own_group
from signsvrg.lightning import internals
from signsvrg.lightning.base import ExchangeStrategy, as_timedelta
from signsvrg.lightning.stopping import in_signal_handler
from signsvrg.optim.inspection import parameters_of


class SVRGShardedStrategy(ExchangeStrategy, ModelParallelStrategy):
    """`SVRGStrategy` for a model that FSDP2 shards inside each island. Each rank sends only its own shard.

    As under `ModelParallelStrategy`, the module's `configure_model` calls `fully_shard` with
    `mesh=self.device_mesh["data_parallel"]`, which here is the island. Checkpoints are always per host.

    Args:
        exchange: how the islands average, as in `SVRGStrategy`, but not "mean" or "vote".
        island_size: how many ranks share one copy of the model, or "node" for those of a host.
        process_group_backend: such as "nccl". The default follows the device.
        timeout: how long a rank waits for the others, as a timedelta or in seconds.
        **choices: `sync_every` and `SVRGStrategy`'s other arguments for local steps and for the codecs.
    """

    def __init__(
        self,
        exchange: AveragerName = "allreduce",
        *,
        island_size: IslandSize = "node",
        process_group_backend: str | None = None,
        timeout: timedelta | float = timedelta(minutes=30),
        **choices: Any,
    ) -> None:
        if unknown := sorted(choices.keys() - set(CHOICES)):
            raise TypeError(f"SVRGShardedStrategy takes no {' or '.join(unknown)}. It takes: {', '.join(CHOICES)}.")
        arguments = choices | {"exchange": exchange, "island_size": island_size or "node"}
        settings = checked_settings(arguments, sharded=True)
        super().__init__(process_group_backend=process_group_backend, timeout=as_timedelta(timeout))
        self._configure(settings, local_checkpoints=True)

    @property
    @override
    def distributed_sampler_kwargs(self) -> dict[str, Any]:
        return {"num_replicas": self.world_size, "rank": self.global_rank}

    @property
    @override
    def lightning_restore_optimizer(self) -> bool:
        return True

    @override
    def _connect_ranks(self) -> None:
        internals.connect_sharded_ranks(self)

    @override
    def setup_environment(self) -> None:
        super().setup_environment()
        islands, device = islands_on(self._hosts, self._settings.island_size or "node"), self.root_device
        divisions = tuple(zip(*islands, strict=True)), islands, tuple((rank,) for rank in range(self.world_size))
        groups, ranks = [own_group(each, device) for each in divisions], torch.tensor(islands, device="cpu")[..., None]
        names = "replicate", "data_parallel", "tensor_parallel"
        internals.set_device_mesh(self, DeviceMesh.from_group(groups, device.type, ranks, mesh_dim_names=names))

    @override
    def setup(self, trainer: Trainer) -> None:
        super().setup(trainer)
        assert self.model is not None
        if not fsdp_modules(self.model):
            raise ValueError(
                "SVRGShardedStrategy found nothing sharded. In configure_model, call "
                "fully_shard(module, mesh=self.device_mesh['data_parallel']), or use SVRGStrategy."
            )
        topology = sharded_topology(self.model, self.device_mesh["replicate"].get_group())
        start_equal(own_tensors(self.model), topology)
        if trainer.state.fn == TrainerFn.FITTING:
            if not self._settings.is_plain_ddp:
                topology.comment(str(self._settings), "node")
            self._start(build_exchange(self._settings, topology))

    def _whole(self, value: Any) -> Any:
        """A tensor at a time, and kept only by the rank that writes its host's file."""
        if not isinstance(value, Tensor):
            return value
        whole = value.full_tensor() if is_sharded(value) else value  # type: ignore[attr-defined]
        return whole.detach().to("cpu", copy=True) if self.local_rank == 0 or not is_sharded(value) else None

    @override
    def _model_state(self) -> dict[str, Any]:
        assert self.lightning_module is not None
        if not self._save.together:
            return {}
        reshard(self.lightning_module)
        state = self.lightning_module.state_dict(keep_vars=True)
        with torch.no_grad():  # tied weights stay one tensor
            wholes = {key: self._whole(value) for key, value in {id(v): v for v in state.values()}.items()}
        state.update({name: wholes[id(value)] for name, value in state.items()})
        return state

    @override
    def _optimizer_state(self, optimizer: Optimizer) -> dict[str, Any]:
        return tree_map(self._whole, Strategy.optimizer_state(self, optimizer)) if self._save.together else {}

    @override
    def save_checkpoint(self, checkpoint: dict[str, Any], filepath: Any, storage_options: Any = None) -> None:
        if self._save.together:
            super().save_checkpoint(checkpoint, filepath, storage_options)
            return
        message = f"{filepath} was not saved: a sharded model needs all ranks for that."
        if not (self._trainer.interrupted or in_signal_handler()):
            raise RuntimeError(f"{message} Call trainer.save_checkpoint on every rank.")
        warnings.warn(message, stacklevel=2)  # an error would hide the one that has ended the run

    @override
    def load_model_state_dict(self, checkpoint: Mapping[str, Any], strict: bool = True) -> None:
        assert self.lightning_module is not None
        reshard(self.lightning_module)
        own, state = self.lightning_module.state_dict(), checkpoint["state_dict"]
        state.update({name: _like(state[name], like) for name, like in own.items() if name in state})
        self.lightning_module.load_state_dict(state, strict=strict)

    @override
    def load_optimizer_state_dict(self, checkpoint: Mapping[str, Any]) -> None:
        for optimizer, stored in zip(self.optimizers, checkpoint["optimizer_states"], strict=False):
            parts = stored.get("parts", [stored])
            parameters = iter(parameters_of(optimizer))
            for part in parts:
                for index in (index for group in part["param_groups"] for index in group["params"]):
                    like, values = next(parameters), part["state"].get(index, {})
                    values.update({name: _like(value, like) for name, value in values.items()})
        super().load_optimizer_state_dict(checkpoint)


def _like(value: Any, like: Any) -> Any:
    fits = is_sharded(like) and isinstance(value, Tensor) and value.dim() and value.shape == like.shape
    return shard_of(value, like, None) if fits else value
