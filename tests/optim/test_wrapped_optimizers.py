"""Our optimizers where PyTorch's work: behind wrappers, in distributed checkpoints, and beside idle ranks."""

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from helpers.optimizer_runs import MAKERS, Run, vector
from helpers.processes import on_ranks
from torch import nn
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.nn.parallel import DistributedDataParallel
from torch.testing._internal.two_tensor import TwoTensor

from signsvrg import AdaptiveSignSVRG, SignSGD, SignSVRG, VarianceReducer

each_optimizer = pytest.mark.parametrize("name", MAKERS)


def with_fabric(model, optimizer):
    from lightning.fabric import Fabric

    return Fabric(accelerator="cpu").setup_optimizers(optimizer)


def with_accelerate(model, optimizer):
    from accelerate import Accelerator

    return Accelerator(cpu=True).prepare(optimizer)


@pytest.mark.parametrize("name", ["signsvrg", "adaptive"])
@pytest.mark.parametrize("wrap", [with_fabric, with_accelerate])
def test_a_wrapper_changes_nothing(name, wrap):
    bare, wrapped = Run(name, seed=1), Run(name, seed=1)
    wrapped.optimizer = wrap(wrapped.model, wrapped.optimizer)
    wrapped.reducer = VarianceReducer(wrapped.model, wrapped.optimizer, wrapped.loss, wrapped.batches)
    for run in (bare, wrapped):
        run.train(range(25))
    assert torch.equal(bare.model.weight, wrapped.model.weight)
    assert bare.reducer.snapshots == wrapped.reducer.snapshots > 1


@each_optimizer
@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_distributed_checkpoints_resume_exactly(name, flat):
    def states(run):
        run.optimizer.zero_grad()
        model, optimizer = get_state_dict(run.model, run.optimizer, options=options)
        return {"model": model, "optimizer": optimizer}

    options = StateDictOptions(flatten_optimizer_state_dict=flat)
    whole, first, second = (Run(name, seed) for seed in (1, 1, 2))
    for run in (whole, first, second):
        run.optimizer.param_groups[0].pop("param_names")
    whole.train(range(20))
    states(first)  # looking must not take a step
    first.train(range(9))
    dcp.save(states(first), checkpoint_id="stored")
    dcp.load(loaded := states(second), checkpoint_id="stored")
    parts = {"model_state_dict": loaded["model"], "optim_state_dict": loaded["optimizer"], "options": options}
    set_state_dict(second.model, second.optimizer, **parts)
    second.reducer.load_state_dict(first.reducer.state_dict())
    second.train(range(9, 20))
    assert torch.equal(whole.model.weight, second.model.weight)


@each_optimizer
def test_maximize_is_minimizing_the_negative(name):
    down, up = Run(name, seed=1), Run(name, seed=1)
    up.optimizer = MAKERS[name](up.model.parameters(), seed=1, maximize=True)
    up.reducer = VarianceReducer(up.model, up.optimizer, lambda batch: -up.loss(batch), up.batches)
    for run in (down, up):
        run.train(range(12))
    assert torch.equal(down.model.weight, up.model.weight)


@each_optimizer
def test_empty_groups(name):
    usual, padded = Run(name, seed=1), Run(name, seed=1)
    padded.optimizer = MAKERS[name]([{"params": []}, {"params": padded.model.parameters()}], seed=1)
    padded.reducer = VarianceReducer(padded.model, padded.optimizer, padded.loss, padded.batches)
    for run in (usual, padded):
        run.train(range(5))
    assert torch.equal(usual.model.weight, padded.model.weight)
    assert MAKERS[name]([{"params": []}]).step() is None


def test_only_plain_memory_reaches_a_kernel():
    with pytest.raises(ValueError, match="ordinary memory"):
        SignSGD([nn.Parameter(TwoTensor(torch.ones(3), torch.ones(3)))], 1)
    with pytest.raises(ValueError, match="sparse"):
        SignSGD([nn.Parameter(torch.eye(3).to_sparse())], 1)
    parameter = vector([0.0, 0.0])
    optimizer = SignSGD([parameter], 1)
    parameter.grad = torch.tensor([1.0, -1.0], dtype=torch.float64)._neg_view()
    optimizer.step()
    assert parameter.tolist() == [1, -1]
    parameter.untyped_storage().resize_(0)  # as FSDP leaves it between uses
    with pytest.raises(ValueError, match="no memory"):
        optimizer.step()
    parameter.untyped_storage().resize_(16)


def under_zero(steps, stored=None):
    torch.manual_seed(0)
    model = DistributedDataParallel(nn.Linear(6, 3))
    batches = list(torch.randn(2, 7, 4, 6)[dist.get_rank()])
    optimizer = ZeroRedundancyOptimizer(model.parameters(), AdaptiveSignSVRG, lr=0.02)

    def loss(batch):
        return (model(batch) - batch[:, :3]).square().mean()

    reducer = VarianceReducer(model, optimizer, loss, batches, progress_bar=False)
    for part, state in zip((model, optimizer, reducer), stored or (), strict=False):
        part.load_state_dict(state)
    losses = []
    for step in steps:
        losses.append(reducer.backward(batches[step % 7]))
        optimizer.step()
    optimizer.consolidate_state_dict()
    states = [optimizer.state_dict() if dist.get_rank() == 0 else None]
    dist.broadcast_object_list(states)
    with pytest.raises(ValueError, match="use it unwrapped"):
        VarianceReducer(model, ZeroRedundancyOptimizer(model.parameters(), SignSVRG, lr=0.1), loss, batches)
    return (model.state_dict(), states[0], reducer.state_dict()), losses


def on_two():
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    dist.init_process_group("gloo")
    if dist.get_rank() == 0:  # a collective in here would meet the other rank's next one
        probe = vector([0.0])
        probe.grad = torch.ones_like(probe)
        SignSGD([probe], 1).step()
        assert probe.item() == -1
    (weights, *_), losses = under_zero(range(49))
    assert sum(losses[-7:]) < sum(losses[:7]) / 2
    assert not torch.equal(weights["module.bias"], under_zero(range(1))[0][0]["module.bias"])
    torch.testing.assert_close(under_zero(range(9, 49), under_zero(range(9))[0])[0][0], weights, rtol=0, atol=0)

    sharded = fully_shard(nn.Linear(4, 4), mesh=init_device_mesh("cpu", (2,)))
    with pytest.raises(ValueError, match=r"DTensor.*FSDP"):
        SignSGD(sharded.parameters(), 1)
    return weights


def test_zero_trains_and_resumes_a_lone_step_waits_for_nobody_and_fsdp_is_refused():
    torch.testing.assert_close(*on_ranks(2, on_two), rtol=0, atol=0)
