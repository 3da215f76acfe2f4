"""Lets Lightning and torch.distributed run on the stand-in. Collectives are held to NCCL's rules, and go by gloo."""

import functools

import torch
import torch.distributed as dist
from lightning.pytorch.accelerators import Accelerator, AcceleratorRegistry
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

from helpers.standin.device import DEVICES, NAME, on_host
from helpers.standin.device import install as native

_OPS = ("allreduce_", "broadcast_", "allgather_", "_allgather_base_", "alltoall_base_", "gather_", "barrier")
_libraries = []  # their kernels go when they do


class _Communicator:
    """NCCL's time-out runs from when work is queued. So all that is queued before the host next waits shares one."""

    bound_device = None
    _waits = _queued = _most_queued = 0

    def enqueue(self, size):
        waits = native().count_waits()
        self._waits, self._queued = waits, size + self._queued * (waits == self._waits)
        self._most_queued = max(self._most_queued, self._queued)

    def take_most_bytes_under_one_timeout(self):
        most, self._most_queued = self._most_queued, 0
        return most


nccl = _Communicator()


class StandIn(Accelerator):
    name = staticmethod(lambda: NAME)
    is_available = staticmethod(lambda: True)
    auto_device_count = staticmethod(lambda: DEVICES)
    parse_devices = staticmethod(lambda devices: devices)
    get_parallel_devices = staticmethod(lambda devices: [torch.device(NAME, index) for index in range(devices)])

    def setup_device(self, device):
        torch.standin.set_device(device)

    def teardown(self):
        pass


def _collective(name, *arguments, **keywords):
    tensors = [leaf for leaf in tree_leaves(arguments) if isinstance(leaf, torch.Tensor)]
    for tensor in tensors:
        own = nccl.bound_device or torch.device(NAME, torch.standin.current_device())
        assert tensor.device == own, f"{name} on {tensor.device}, and this rank's communicator is on {own}"
        assert tensor.is_contiguous() or tensor.is_contiguous(memory_format=torch.channels_last), name
        assert tensor.dtype not in (torch.int16, torch.uint16, torch.uint32, torch.uint64), tensor.dtype
    nccl.enqueue(max((tensor.nbytes for tensor in tensors), default=0))
    aliases = tree_map(on_host, arguments)
    originals = dict(zip(map(id, tree_leaves(aliases)), tree_leaves(arguments), strict=True))
    output = getattr(torch.ops.c10d, name)(*aliases, **keywords)
    *results, work = output if isinstance(output, tuple) else [output]
    dist.Work.unbox(work).wait()
    if not results:
        return work
    results, done = tree_map_only(torch.Tensor, lambda alias: originals[id(alias)], results), torch.futures.Future()
    done.set_result(tree_leaves(results))
    return *results, torch._C._distributed_c10d._create_work_from_future(done).boxed()


def _on_device_only(function, *arguments, **keywords):
    assert not any(getattr(leaf, "is_cpu", False) for leaf in tree_leaves(arguments)), "NCCL takes no CPU tensors"
    return function(*arguments, **keywords)


def _start_group(start, backend=None, device_id=None, **keywords):
    nccl.bound_device = device_id  # that does not make it the current device
    start("gloo", **keywords)
    _serve(dist.group.WORLD)


def _serve(group):
    if isinstance(group, dist.ProcessGroup):
        group._register_backend(torch.device(NAME), group.BackendType.GLOO, group._get_backend(torch.device("cpu")))
    return group


def install():
    AcceleratorRegistry.register(NAME, StandIn, override=True)
    torch.cuda.Stream, torch.cuda.stream = lambda: torch.Stream(NAME), lambda stream: stream  # for Lightning's DDP
    dist.init_process_group = functools.partial(_start_group, dist.init_process_group)
    new_group = dist.distributed_c10d.new_group
    dist.distributed_c10d.new_group = lambda *arguments, **keywords: _serve(new_group(*arguments, **keywords))
    dist.distributed_c10d._get_object_coll_device = lambda group=None: NAME
    _libraries.append(torch.library.Library("c10d", "IMPL"))
    for name in _OPS:
        _libraries[0].impl(name, functools.partial(_collective, name), "PrivateUse1", allow_override=True)
        # PyTorch 2.9 has no autograd fallback for a new device.
        _libraries[0].impl(name, torch.library.fallthrough_kernel, "AutogradPrivateUse1", allow_override=True)
    for name in ("all_reduce", "broadcast", "all_gather", "all_to_all_single", "gather"):
        setattr(dist, name, functools.partial(_on_device_only, getattr(dist, name)))
