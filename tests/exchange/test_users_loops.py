"""The compressed exchanges in the loops that people write."""

import copy
import io
import pickle
import warnings

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from helpers.fits import WIDTH, At, adamw, fit, flat, gap, join, loss_of, network, share_of_batch
from helpers.processes import on_ranks, once
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.nn.utils import prune

from signsvrg import LocalSteps, OneBitState, onebit_hook

START, H = flat(network()), 4


def gradient(step):
    return torch.randn(64, 64, generator=torch.Generator().manual_seed(8 * step + join()))


class Slope(nn.Module):
    def __init__(self):
        super().__init__()
        self.x = nn.Parameter(torch.zeros(64, 64))

    def forward(self, wanted):
        return (self.x * wanted).sum()


def hooked(module, compressed=True, **options):
    model = DistributedDataParallel(module, **options)
    if compressed:
        model.register_comm_hook(OneBitState(model), onebit_hook)
    return model


def thrown_away(how, compressed):
    """Forty steps on noise, with something a hundred times as large in between that no optimizer applies in full."""
    model = hooked(Slope(), compressed)
    optimizer = torch.optim.SGD(model.parameters(), 1.0)
    for step in range(40):
        large = 100 * gradient(100 + step)
        if how in ("zero_grad", "zero_grad in place") or (how == "skipped step" and step % 10 == 5):
            model(large).backward()
        elif how == "autograd.grad":
            torch.autograd.grad(model.module(large), model.parameters())
        optimizer.zero_grad(set_to_none=how != "zero_grad in place")
        model(large if "clip" in how and step == 10 else gradient(step)).backward()
        if how == "clip norm":
            nn.utils.clip_grad_norm_(model.parameters(), 150)
        elif how == "clip value":
            nn.utils.clip_grad_value_(model.parameters(), 6)
        optimizer.step()
        if how == "zero_grad in place":
            optimizer.zero_grad(set_to_none=False)
    return flat(model)


THROWN_AWAY = ("zero_grad", "zero_grad in place", "skipped step", "autograd.grad", "clip norm", "clip value")


def masked(cure):
    model, mask = hooked(Slope()), torch.eye(64)
    optimizer = torch.optim.AdamW(model.parameters(), 0.1, weight_decay=0)
    for step in range(5):
        optimizer.zero_grad()
        model(gradient(step) * mask).backward()
        if cure:
            model.module.x.grad.mul_(mask)
        optimizer.step()
    return float((model.module.x.detach() * (1 - mask)).abs().max())


def still_weights(how):
    """How far the weights have moved that get no gradient, and how far the others."""
    torch.manual_seed(0)
    layer, keep = nn.Embedding(64, 64, padding_idx=0), (torch.rand(64, 64) < 0.5).float()
    if how == "unseen tokens":
        keep = ((torch.arange(64) % 3) > 0)[:, None].float()
    elif "pruned" in how:
        prune.custom_from_mask(layer, "weight", keep)
    else:
        layer.weight.register_hook(lambda gradient: gradient * keep)
    optimizer, start = torch.optim.AdamW(layer.parameters(), 0.1, weight_decay=0), layer.weight.detach().clone()
    local = LocalSteps(layer, optimizer, H, "twobit", orthogonalize=lambda *_: True) if "local" in how else None
    model, tokens = layer if local else hooked(layer, broadcast_buffers=False), keep.any(dim=1).nonzero()[:, 0]
    for step in range(2 * H):
        optimizer.zero_grad()
        (model(tokens) * gradient(step)[tokens]).sum().backward()
        optimizer.step()
    if local:
        local.sync()
    moved = (layer(torch.arange(64)).detach() - start).abs()
    return float((moved * (1 - keep)).max()), float((moved * keep).max())


STILL = ("unseen tokens", "pruned", "pruned, local steps", "hook, local steps")


def descend(model, optimizer, steps, after=lambda: None):
    for step in steps:
        optimizer.zero_grad()
        loss_of(model, share_of_batch(step)).backward()
        optimizer.step()
        after()


def edited(how, overlap_steps):
    """After the edit the learning rate is zero, so the weights have to stay as the edit has left them."""
    model = network()
    optimizer = torch.optim.SGD(model.parameters(), 0.3)
    local = LocalSteps(model, optimizer, H, "twobit", outer_lr=1.5, outer_momentum=0.5, overlap_steps=overlap_steps)
    descend(model, optimizer, range(2 * H + 1))
    if how == "load":
        model.load_state_dict(network().state_dict())
    elif how == "load layer by layer":
        for layer, other in zip(model, network(), strict=True):
            layer.load_state_dict(other.state_dict())
    else:
        with local.editing(), torch.no_grad():
            torch.manual_seed(join())
            for layer in model[::2]:
                if how == "reset":
                    layer.reset_parameters()
                elif how == "prune":
                    prune.l1_unstructured(layer, "weight", 0.5)
                else:
                    for parameter in layer.parameters():
                        parameter.clamp_(-1e-9, 1e-9)
    expected, optimizer.param_groups[0]["lr"] = flat(model), 0
    descend(model, optimizer, range(3 * H))
    local.sync()
    return flat(model), expected


EDITS = [(how, overlap) for how in ("load", "load layer by layer", "reset", "clamp", "prune") for overlap in (0, 2)]


def with_teacher():
    model = network()
    pair = nn.ModuleList([model, teacher := copy.deepcopy(model).requires_grad_(False)])
    local = LocalSteps(pair, optimizer := adamw(model.parameters()), H, "twobit")

    def follow():
        for own, students in zip(teacher.parameters(), model.parameters(), strict=True):
            own.data.lerp_(students.data, 0.2)

    descend(model, optimizer, range(3 * H + 1), follow)
    local.sync()
    return flat(teacher), flat(model)


def wrapped_afterwards():
    found = []
    for bypass in (False, True):
        model = network()
        local = LocalSteps(model, optimizer := adamw(model.parameters()), H, bypass_ddp=bypass)
        try:
            descend(DistributedDataParallel(model), optimizer, range(6))
            local.sync()
            found.append(flat(model))
        except ValueError as error:
            found.append(str(error))
    return found


def wrapped_deep_inside():
    model = nn.Sequential(nn.Sequential(network()))
    LocalSteps(model, optimizer := adamw(model.parameters()), H)
    model[0][0][2] = DistributedDataParallel(model[0][0][2])
    with pytest.raises(ValueError, match="would average every gradient") as error:
        descend(model, optimizer, range(1))
    return str(error.value)


def sending_by_itself():
    """The warnings, for a model that uses the link at every step, and for the same model after the cure."""
    found = []
    for cured in (False, True):
        model, other = network(middle=[(nn.BatchNorm1d if cured else nn.SyncBatchNorm)(300)]), network()
        other.register_buffer("table", torch.ones(10_000))
        with warnings.catch_warnings(record=True, action="always") as caught:
            LocalSteps(model, adamw(model.parameters()), H)
            hooked(other, broadcast_buffers=not cured)
        found.append([str(each.message) for each in caught if each.category is UserWarning])
    return found


def grown(settings):
    """The bits for each parameter and step, once a layer that did not exist at the start trains too."""

    def grow(trainer):
        net = trainer.lightning_module.net
        net.append(nn.Sequential(nn.Linear(WIDTH, 512), nn.Tanh(), nn.Linear(512, WIDTH)).double())
        trainer.optimizers[0].add_param_group({"params": net[-1].parameters()})
        added.append(flat(net[-1]))

    added, marks = [], []
    mark = lambda trainer: marks.append(trainer.strategy.bits_sent)  # noqa: E731
    trainer = fit(settings, 3 * H, callbacks=[At({H: grow, 2 * H: mark, 3 * H: mark})])
    moved = float((flat(trainer.lightning_module.net[-1]) - added[0]).abs().mean())
    return (marks[1] - marks[0]) / H / len(flat(trainer)), moved, flat(trainer)


GROWN = {"grown": {"exchange": "onebit"}, "grown, local steps": {"exchange": "onebit", "sync_every": H}}


def reference():
    model = network()
    local = LocalSteps(model, optimizer := adamw(model.parameters()), H)
    descend(model, optimizer, range(6))
    local.sync()
    return flat(model)


def copies():
    found = []
    for find_unused in (False, True):
        model = hooked(network(), find_unused_parameters=find_unused)
        descend(model, adamw(model.parameters()), range(2))
        found += [model, copy.deepcopy(model), pickle.loads(pickle.dumps(model.module))]
    model = network()
    local = LocalSteps(model, optimizer := adamw(model.parameters()), H)
    descend(model, optimizer, range(2))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        torch.save(model, file := io.BytesIO())
    twins = [copy.deepcopy(model), torch.load(io.BytesIO(file.getvalue()), weights_only=False)]
    equal = [torch.equal(flat(each), flat(found[0])) for each in found] + [
        torch.equal(flat(t), flat(model)) for t in twins
    ]
    for twin in twins:  # it is on its own
        twin.load_state_dict(network().state_dict())
        descend(twin, adamw(twin.parameters()), range(join()))
    descend(model, optimizer, range(2, 6))
    local.sync()
    return equal, flat(model)


def through_dcp(kind):
    def build():
        model = network()
        optimizer = torch.optim.SGD(model.parameters(), 0.3)
        if kind == "local":
            return model, optimizer, LocalSteps(model, optimizer, H, "twobit", True, overlap_steps=2)
        model = DistributedDataParallel(model)
        model.register_comm_hook(state := OneBitState(model), onebit_hook)
        return model, optimizer, state

    first, optimizer, state = build()
    descend(first, optimizer, range(5))
    dcp.save({"model": first, "exchange": state} if kind == "hook" else {"exchange": state}, checkpoint_id=kind)
    descend(first, optimizer, range(5, 9))
    getattr(state, "sync", bool)()
    second, optimizer, state = build()
    dcp.load({"model": second, "exchange": state} if kind == "hook" else {"exchange": state}, checkpoint_id=kind)
    descend(second, optimizer, range(5, 9))
    getattr(state, "sync", bool)()
    return flat(first), flat(second)


def under_fabric():
    from lightning.fabric import Fabric

    fabric, model = Fabric(accelerator="cpu", devices=2, strategy="ddp"), network()
    fabric.launch()
    model, optimizer = fabric.setup(model, adamw(model.parameters()))
    local = LocalSteps(model, optimizer, H, bypass_ddp=True)
    descend(model, optimizer, range(6))
    local.sync()
    return flat(model)


def under_accelerate():
    from accelerate import Accelerator

    accelerator, model = Accelerator(cpu=True), network()
    model, optimizer = accelerator.prepare(model, adamw(model.parameters()))
    local = LocalSteps(model, optimizer, H, bypass_ddp=True)
    for step in range(6):
        with accelerator.accumulate(model):
            accelerator.backward(loss_of(model, share_of_batch(step)))
            optimizer.step()
            optimizer.zero_grad()
    local.sync()
    return flat(model)


def under_transformers():
    import transformers

    class Local(transformers.TrainerCallback):
        def on_train_begin(self, args, state, control, model, optimizer, **_):
            self.local = LocalSteps(model, optimizer, H, bypass_ddp=True)

        def on_train_end(self, *_, **__):
            self.local.sync()

    class Trainer(transformers.Trainer):
        def compute_loss(self, model, *_, **__):
            return loss_of(model, share_of_batch(self.state.global_step))

    model, quiet = network(), {"report_to": "none", "save_strategy": "no", "disable_tqdm": True, "use_cpu": True}
    options = {"max_steps": 6, "max_grad_norm": 0, "lr_scheduler_type": "constant", "remove_unused_columns": False}
    arguments = transformers.TrainingArguments("out", **quiet, **options)
    optimizers = adamw(model.parameters()), None
    Trainer(model, arguments, train_dataset=[{"x": 0}] * 96, optimizers=optimizers, callbacks=[Local()]).train()
    return flat(model)


def everything():
    join()
    found = {how: [thrown_away(how, compressed) for compressed in (True, False)] for how in THROWN_AWAY}
    found |= {edit: edited(*edit) for edit in EDITS} | {kind: through_dcp(kind) for kind in ("hook", "local")}
    found["masked"] = masked(False), masked(True)
    found |= {how: still_weights(how) for how in STILL}
    found |= {name: grown(settings) for name, settings in GROWN.items()}
    found |= {each.__name__: each() for each in (wrapped_deep_inside, sending_by_itself)}
    rest = with_teacher, wrapped_afterwards, reference, copies, under_fabric, under_accelerate, under_transformers
    found |= {each.__name__: each() for each in rest}
    dist.barrier()
    return found


@once
def outcomes():
    return on_ranks(2, everything)


@pytest.mark.parametrize("how", THROWN_AWAY)
def test_a_gradient_that_was_thrown_away_stays_away(how):
    ours, exact = outcomes()[0][how]
    assert gap(ours, exact, 0) < (0.8 if how == "clip value" else 0.35)  # with nothing thrown away it is 0.2
    assert torch.equal(ours, outcomes()[1][how][0])


def test_a_masked_gradient_needs_its_mask_again_after_the_backward_pass():
    without, with_cure = outcomes()[0]["masked"]
    assert without > 0 == with_cure


@pytest.mark.parametrize("how", STILL)
def test_unseen_rows_and_weights_that_are_masked_in_the_forward_pass_stay_still(how):
    masked, others = outcomes()[0][how]
    assert masked == 0
    assert others > 0.1


@pytest.mark.parametrize("edit", EDITS, ids=str)
def test_weights_that_change_from_outside_are_not_taken_for_training(edit):
    expected = START if "load" in edit[0] else outcomes()[0][edit][1]
    for own in outcomes():
        torch.testing.assert_close(own[edit][0], expected, rtol=0, atol=1e-12)


def test_a_teacher_follows_the_student_alike_on_all_ranks():
    (teacher, student), (other, _) = (own["with_teacher"] for own in outcomes())
    assert torch.equal(teacher, other)
    assert 0.1 < gap(teacher, student, START) < 0.6


def test_a_later_ddp_wrapper_is_refused_or_bypassed():
    for own in outcomes():
        message, weights = own["wrapped_afterwards"]
        assert "bypass_ddp=True" in message
        assert torch.equal(weights, own["reference"])


def test_a_later_wrapper_deep_inside_the_model_is_refused_too():
    assert all("bypass_ddp=True" in own["wrapped_deep_inside"] for own in outcomes())


def test_what_a_model_sends_by_itself_is_announced():
    (statistics, buffers), cured = outcomes()[0]["sending_by_itself"]
    assert "1 is a SyncBatchNorm across islands" in statistics
    assert "40,000 bytes of buffers" in buffers
    assert cured == []


@pytest.mark.parametrize(("name", "most"), [("grown", 1.7), ("grown, local steps", 1.7 / H)])
def test_a_layer_that_is_added_later_is_compressed(name, most):
    (bits, moved, weights), (*_, others) = (own[name] for own in outcomes())
    assert most / 1.7 < bits < most
    assert moved > 1e-3
    assert torch.equal(weights, others)


def test_models_can_be_copied_and_pickled():
    for own in outcomes():
        assert own["copies"][0] == [True] * 8
        assert torch.equal(own["copies"][1], own["reference"])


@pytest.mark.parametrize("kind", ["hook", "local"])
def test_distributed_checkpoints_resume_exactly(kind):
    assert all(torch.equal(*own[kind]) for own in outcomes())


@pytest.mark.parametrize("library", ["fabric", "accelerate", "transformers"])
def test_local_steps_under(library):
    assert all(torch.equal(own[f"under_{library}"], own["reference"]) for own in outcomes())
