"""Rules of CUDA and NCCL that a CPU does not have, on two ranks of the stand-in device."""

import io
import os

import pytest
import torch
import torch.distributed as dist
from helpers.processes import on_ranks, once
from helpers.runs import train
from helpers.standin import build, meter
from torch import nn
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.fsdp import CPUOffloadPolicy, fully_shard

from signsvrg import LocalSteps, OneBitState, compress_shards
from signsvrg.bench.models import cnn
from signsvrg.comm import replicas
from signsvrg.comm.link import Link
from signsvrg.lightning.checkpoints import files

pytestmark = pytest.mark.skipif(not build.COMPILER, reason="the stand-in needs a C++ compiler")
PIECE = 2**14  # bytes


def error_of(action):
    try:
        action()
    except (AssertionError, RuntimeError, ValueError) as error:
        return str(error)
    return None


def without_a_current_device(device):
    """After `init_process_group(device_id=...)` alone, the second rank's current device is still the first."""
    model = nn.Linear(4, 4).to(device)
    OneBitState(model, island_size="node")
    LocalSteps(model, torch.optim.SGD(model.parameters()), island_size=1)
    return dist.get_rank() and error_of(lambda: dist.all_gather_object([None] * 2, 0))


def in_pieces(device):
    from helpers.standin.cluster import nccl

    files.AT_ONCE = replicas._AT_ONCE = PIECE
    link, tensors = Link(device), [torch.full((PIECE // 4,), dist.get_rank() * 1.0).to(device) for _ in range(8)]
    found = []
    for send in (
        lambda: replicas.equalize(tensors, link),
        lambda: files.relay(link, [(0, 1)], io.BytesIO(bytes(8 * PIECE)), 8 * PIECE),
        lambda: [link.broadcast_([tensor]) for tensor in tensors],
    ):
        torch.accelerator.synchronize()
        nccl.take_most_bytes_under_one_timeout()
        send()
        found.append(nccl.take_most_bytes_under_one_timeout() // PIECE)
    return found


def offloaded(device):
    mesh = DeviceMesh.from_group(dist.group.WORLD, device.type)
    model = fully_shard(nn.Linear(4, 4).to(device), mesh=mesh, offload_policy=CPUOffloadPolicy(pin_memory=False))
    return error_of(lambda: compress_shards(model))


def deterministic(device):
    torch.use_deterministic_algorithms(True)
    torch.utils.deterministic.fill_uninitialized_memory = False
    images = torch.randn(2, 1, 28, 22).to(device).requires_grad_()
    networks = cnn((1, 28, 22), 3, [2]), nn.AdaptiveAvgPool2d(4)
    found = [error_of(lambda network=network: network.to(device)(images).sum().backward()) for network in networks]
    torch.use_deterministic_algorithms(False)
    return found


def logged_rows(kind):
    from helpers.standin.device import install

    before = install().count_device_waits()
    rounds = "exchange=twobit", "sync_every=4", "overlap_steps=2", "trainer.log_every_n_steps=1"
    train("run", "optimizer=sgd", *rounds, "trainer.max_steps=9", "trainer.devices=2", f"trainer.accelerator={kind}")
    return install().count_device_waits() - before


def everything():
    kind = meter.device_type(ranks=99)  # more than any machine has, since a real GPU counts none of this
    dist.init_process_group(device_id=(device := torch.device(kind, int(os.environ["LOCAL_RANK"]))))
    found = {"objects": without_a_current_device(device)}
    torch.get_device_module(kind).set_device(device)
    found |= {"pieces": in_pieces(device), "offloaded": offloaded(device), "deterministic": deterministic(device)}
    return found | {"device waits": logged_rows(kind)}


@once
def outcomes():
    return on_ranks(2, everything)


def test_our_object_collectives_use_the_ranks_own_device_where_pytorchs_would_not():
    assert "communicator is on standin:1" in outcomes()[1]["objects"]


def test_each_piece_of_a_long_message_has_a_time_out_of_its_own():
    assert [rank["pieces"] for rank in outcomes()] == [[1, 1, 8]] * 2  # the last is sent without waiting


def test_shards_that_fsdp_keeps_on_the_cpu_are_refused():
    assert "CPUOffloadPolicy" in outcomes()[0]["offloaded"]


def test_the_cnn_trains_deterministically_where_adaptive_pooling_would_not():
    ours, adaptive = outcomes()[0]["deterministic"]
    assert ours is None
    assert "deterministic" in adaptive


@pytest.mark.parametrize("sides", [(28, 22), (9, 64), (6, 40)])
def test_the_cnns_pooling_is_adaptive_pooling(sides):
    network, images = cnn((1, *sides), 3, [2]), torch.randn(5, 1, *sides)
    pooled = network[:-2](images)
    torch.testing.assert_close(pooled, nn.functional.adaptive_avg_pool2d(network[:-3](images), pooled.shape[2:]))
    assert max(pooled.shape[2:]) == 4


def test_a_row_of_the_log_does_not_wait_for_the_whole_device():
    assert [rank["device waits"] for rank in outcomes()] == [0, 0]
