"""Local steps on models whose `state_dict` is unusual, and with callbacks that keep or edit the weights."""

import copy
import functools

import pytest
import torch
from helpers.fits import EPOCH, At, Net, fit, flat, join, loss_of, network, share_of_batch
from helpers.processes import on_hosts, on_ranks, once, warned
from lightning.pytorch import Callback
from lightning.pytorch import callbacks as stock
from lightning.pytorch.callbacks import ModelPruning
from torch import nn
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper
from torch.nn.utils import parametrizations, parametrize, prune
from torch.utils.data import DataLoader

from signsvrg import LocalSteps

# An epoch of ten steps ends in mid-round, with a message in flight.
ROUNDS = {"exchange": "twobit", "sync_every": 3, "overlap_steps": 2, "outer_lr": 1.5, "outer_momentum": 0.5}
STEPS = 2 * EPOCH + 3


class Noted(nn.Identity):
    def get_extra_state(self):
        return {"vocabulary": "v2"}

    def set_extra_state(self, state):
        pass


def small():
    return network(20, [nn.BatchNorm1d(20), Noted()])


def checkpointed():
    net = small()
    return nn.Sequential(checkpoint_wrapper(net[:3]), net[3:])


def parametrized():
    parametrizations.weight_norm((net := small())[0])
    return net


def renamed():
    """Its checkpoints have the keys of an older version of the model."""

    def rename(state, old, new):
        for key in list(state):
            state[key.replace(old, new)] = state.pop(key)

    net = small()
    net.register_state_dict_post_hook(lambda _, state, *__: rename(state, "1.running", "1.moving"))
    net.register_load_state_dict_pre_hook(lambda _, state, *__: rename(state, "1.moving", "1.running"))
    return net


MODELS = {"extra state": small, "checkpointed": checkpointed, "parametrized": parametrized, "renamed": renamed}


def everything_in(module):
    module = getattr(module, "lightning_module", module)
    return torch.cat([flat(module), *(buffer.flatten().double() for buffer in module.buffers())])


def saving_at(step, path="saved.ckpt"):
    return At({step: lambda trainer: trainer.save_checkpoint(path)})


def plain_loop(wrap, steps, stored=None):
    model = wrap(small())
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    local = LocalSteps(model, optimizer, **ROUNDS)
    if stored:
        local.load_state_dict(stored)
    for step in steps:
        optimizer.zero_grad()
        loss_of(getattr(model, "_orig_mod", model), share_of_batch(step)).backward()
        optimizer.step()
    state = copy.deepcopy(local.state_dict())
    local.sync()
    return state, everything_in(model)


def unusual_models():
    found = {}
    for name, make in MODELS.items():
        calm = fit(ROUNDS, STEPS, Net(make), callbacks=[saving_at(EPOCH)])
        found[name] = [everything_in(calm), everything_in(fit(ROUNDS, STEPS, Net(make), "saved.ckpt"))]
    compiled = functools.partial(torch.compile, backend="eager")
    stored = plain_loop(compiled, range(4))[0]
    wraps = compiled, lambda model: model, lambda model: nn.Sequential(checkpoint_wrapper(model[0]), *model[1:])
    resumed = [plain_loop(wrap, range(4, 8), stored)[1] for wrap in wraps]
    return found | {"wrapped otherwise": [plain_loop(compiled, range(8))[1], *resumed]}


class Validated(Net):
    def __init__(self):
        super().__init__(functools.partial(network, 20))
        self.validated = []

    def val_dataloader(self):
        return DataLoader(range(1))

    def validation_step(self, batch, batch_idx):
        self.validated.append(flat(self))


def swapping(swap_in, swap_out):
    """A hand-written average of the weights, which is in the model from one hook until another."""

    class Average(Callback):
        stored = ()

        def put_in(self, trainer, module, *_):
            self.stored = [parameter.detach().clone() for parameter in module.parameters()]
            for parameter in module.parameters():
                parameter.data.mul_(0.9)

        def take_out(self, trainer, module, *_):
            for parameter, value in zip(module.parameters(), self.stored, strict=False):
                parameter.data.copy_(value)
            self.stored = ()

    def after_last_batch(self, trainer, *arguments):
        if trainer.is_last_batch:
            self.put_in(trainer, *arguments)

    setattr(Average, swap_in, after_last_batch if swap_in == "on_train_batch_end" else Average.put_in)
    setattr(Average, swap_out, Average.take_out)
    return Average()


SWAPS = [
    ("on_validation_start", "on_validation_end"),
    ("on_validation_epoch_start", "on_train_epoch_end"),
    ("on_validation_start", "on_train_batch_start"),
    ("on_train_batch_end", "on_validation_end"),
    ("on_train_batch_end", "on_train_epoch_end"),
]


class Shadowed(Net):
    def __init__(self):
        super().__init__()
        self.register_buffer("average", flat(self))

    def on_train_batch_end(self, *_):
        self.average.lerp_(flat(self), 0.1)


def warned_fit(model, *callbacks, resume=None, strategy=ROUNDS):
    _, said = warned(lambda: fit(strategy, STEPS, model, resume, callbacks=list(callbacks), num_sanity_val_steps=0))
    return everything_in(model), " ".join(said)


class Averaging(getattr(stock, "WeightAveraging", Callback)):
    def on_train_end(self, trainer, module):
        super().on_train_end(trainer, module)
        self.own = flat(module)


class FirstRankLoads(Callback):
    def on_train_end(self, trainer, module):
        if trainer.is_global_zero:
            module.load_state_dict(Validated().state_dict())


def callbacks():
    found = {"calm": warned_fit(Validated())}
    found |= {hooks: warned_fit(Validated(), swapping(*hooks)) for hooks in SWAPS}
    found["loaded"] = warned_fit(Validated(), FirstRankLoads())[0]
    found["buffer"] = warned_fit(Shadowed())
    found["averaged"] = warned_fit(Validated(), averaging := Averaging())[0], averaging.own

    pruning = functools.partial(ModelPruning, "l1_unstructured", parameter_names=["weight"], amount=0.25)
    for name, options in {"pruned": {}, "pruned in validation": {"prune_on_train_epoch_end": False}}.items():
        found[name] = warned_fit(Validated(), pruning(**options), saving_at(EPOCH + 4))
    found["pruned and resumed"] = warned_fit(Validated(), pruning(), resume="saved.ckpt")

    def by_hand(trainer):
        prune.l1_unstructured(trainer.lightning_module.net[0], "weight", 0.5)
        parametrize.register_parametrization(trainer.lightning_module.net[2], "weight", nn.Identity())

    return found | {"by hand": warned_fit(Validated(), At({5: by_hand}), saving_at(EPOCH + 4))}


def everything():
    join()
    return unusual_models() | callbacks()


@once
def outcomes():
    return on_ranks(2, everything)


def assert_all_equal(tensors):
    assert all(torch.equal(tensors[0], each) for each in tensors)


@pytest.mark.parametrize("name", [*MODELS, "wrapped otherwise"])
def test_it_resumes_exactly_and_the_ranks_end_with_the_same_batch_statistics(name):
    assert_all_equal([ending for rank in outcomes() for ending in rank[name]])


@pytest.mark.parametrize("hooks", SWAPS, ids=" to ".join)
def test_storing_and_restoring_the_weights_does_not_change_the_run(hooks):
    assert_all_equal([rank[name][0] for rank in outcomes() for name in ("calm", hooks)])


def test_an_average_in_a_buffer_is_warned_of():
    first = outcomes()[0]
    assert first["buffer"][1].count("Buffers that change, such as average") == 1
    assert "Buffers" not in first["calm"][1]


@pytest.mark.skipif(not hasattr(stock, "WeightAveraging"), reason="it came with Lightning 2.6")
def test_lightnings_weight_averaging_ends_with_the_mean_of_the_islands_averages():
    endings, own = zip(*(rank["averaged"] for rank in outcomes()), strict=True)
    assert not torch.equal(*own)
    assert_all_equal([*endings, sum(own) / 2])


def test_what_one_rank_alone_loads_in_the_end_is_not_mixed_with_the_others_weights():
    first, second = outcomes()
    assert torch.equal(first["loaded"], flat(Validated()))
    assert torch.equal(second["loaded"], second["calm"][0])


@pytest.mark.parametrize("name", ["pruned", "pruned in validation", "pruned and resumed", "by hand"])
def test_pruning_leaves_one_sparse_model(name):
    assert_all_equal([rank[name][0] for rank in outcomes()])
    ending, said = outcomes()[0][name]
    assert (ending == 0).double().mean() > 0.05
    assert ("under this model's names" in said) == (name == "pruned and resumed")


def bits_with_and_without_a_save():
    strategy = ROUNDS | {"island_size": "node", "orthogonalize": True}
    return [fit(strategy, 8, callbacks=saves).strategy.bits_sent for saves in ([], [saving_at(4)])]


def test_a_save_with_a_message_in_flight_adds_nothing_to_an_islands_count():
    for without, with_a_save in on_hosts(2, 2, bits_with_and_without_a_save):
        assert with_a_save == without > 0
