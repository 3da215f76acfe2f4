"""Whatever works with AdamW works with EigenSign."""

import copy
import itertools
import warnings

import pytest
import torch
from helpers.oracle import QUIET
from hypothesis import given
from hypothesis import strategies as st
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import BackboneFinetuning
from torch import nn
from torch.utils.data import DataLoader

from signsvrg import EigenSign, hidden_matrices
from signsvrg.optim import choice


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(12, 16), nn.Tanh(), nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 3))


def train(model, optimizer, steps, scale=1.0):
    for step in steps:
        x = torch.randn(32, 12, generator=torch.Generator().manual_seed(step))
        optimizer.zero_grad()
        (loss := (model(x * scale)[:, :3] - x[:, 1:4]).square().mean()).backward()
        optimizer.step()
    return loss.item()


@pytest.mark.parametrize("named", list(itertools.product([False, True], repeat=2)))
def test_the_choice_is_the_models_however_the_groups_come(named):
    model = network()
    for order in itertools.permutations([0, 2, 4]):
        forms = [named[0], named[1], named[1]]
        first, *later = (
            list(model[at].named_parameters(str(at)) if has_names else model[at].parameters())
            for at, has_names in zip(order, forms, strict=True)
        )
        optimizer = EigenSign(first)
        for group in later:
            optimizer.add_param_group({"params": iter(group)})
        assert optimizer.rotated == hidden_matrices(model)


def test_the_model_is_surveyed_once_however_many_groups_there_are(monkeypatch):
    model, surveys = nn.Sequential(*(nn.Linear(4, 4) for _ in range(30))), []
    monkeypatch.setattr(choice, "models_of", lambda found, real=choice.models_of: surveys.append(0) or real(found))
    first, *others = model.parameters()
    optimizer = EigenSign([first])
    for parameter in others:
        optimizer.add_param_group({"params": parameter})
    assert (len(optimizer.rotated), len(surveys)) == (29, 1)


@pytest.mark.parametrize("wrap", [lambda model: torch.compile(model, backend="eager"), nn.DataParallel])
@pytest.mark.parametrize("rotate", [lambda name, _: name.startswith("2."), {"2.weight": (1, 16, 16)}])
def test_a_wrappers_prefix_changes_no_choice(wrap, rotate):
    model = wrap(network())
    for given_as in model, list(model.named_parameters()), list(model.parameters()):
        assert list(EigenSign(given_as, rotate=rotate).rotated.values()) == [(1, 16, 16)]
    assert len(EigenSign(model, rotate=hidden_matrices(model)).rotated) == 2


@pytest.mark.parametrize("order", [("student", "teacher"), ("teacher", "student")])
def test_a_frozen_teacher_has_no_say_even_if_it_declares_its_head(order):
    parts = {"student": network(), "teacher": network().requires_grad_(False)}
    parts["teacher"].get_output_embeddings = lambda: parts["teacher"][4]
    model = nn.ModuleDict({name: parts[name] for name in order})
    assert list(EigenSign(model).rotated) == ["student.0.weight", "student.2.weight"]


def test_it_says_so_if_it_would_be_adamw():
    model = nn.Linear(12, 3)
    with pytest.warns(UserWarning, match="no hidden matrix"):
        train(model, EigenSign(model), [0])
    with warnings.catch_warnings(action="error"):
        for rotate in False, "all":
            train(model, EigenSign(model, rotate=rotate), [0])


def test_eps_is_adamws():
    ours, theirs = network(), network()
    train(ours, EigenSign(ours.parameters(), eps=0.1, rotate=False), range(5))
    train(theirs, torch.optim.AdamW(theirs.parameters(), 0.01, (0.9, 0.99), eps=0.1, weight_decay=0), range(5))
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict())


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize("kept", [torch.rand(16, 16) > 0.5, (torch.arange(16) > 3)[:, None].expand(16, 16)])
def test_an_entry_stands_still_from_the_step_in_which_its_gradient_is_masked(kept, noise):
    model = network()
    train(model, optimizer := EigenSign(model, noise=noise), range(7))
    before = model[2].weight.detach().clone()
    model[2].weight.register_hook(lambda gradient: gradient * kept)
    train(model, optimizer, range(7, 30))
    assert torch.equal(model[2].weight != before, kept)


@pytest.mark.parametrize("scale", [1e4, 1e6])
def test_one_feature_of_a_far_larger_scale_does_not_freeze_the_others(scale):
    weights, truth = nn.Parameter(torch.zeros(8, 12)), torch.randn(8, 12)
    optimizer, sizes = EigenSign([weights], 0.1), torch.tensor([scale] + [1] * 11)
    for step in range(600):
        optimizer.param_groups[0]["lr"] = 0.2 * (1 - step / 600)
        weights.grad = (weights.detach() - truth + 0.1 * torch.randn(8, 12)) * sizes
        optimizer.step()
    assert (weights - truth)[:, 1:].norm() < 0.1 * truth[:, 1:].norm()


@pytest.mark.parametrize("layer", [2, 4])
def test_a_weight_that_is_resized_in_mid_run_starts_anew(layer):
    model = network()
    train(model, optimizer := EigenSign(model), range(6))
    for parameter, size in (model[layer].weight, (20, 16)), (model[layer].bias, (20,)):
        parameter.data, parameter.grad = 0.1 * torch.randn(size), None
    if layer == 2:
        model[4].weight.data, model[4].weight.grad = 0.1 * torch.randn(3, 20), None
    assert train(model, optimizer, [6]) > 2 * train(model, optimizer, range(7, 80))
    assert optimizer.rotated == hidden_matrices(model)


def test_a_zeroed_state_moves_at_once_as_a_cleared_one_does():
    model = network()
    train(model, optimizer := EigenSign(model), range(12))
    twin, cleared = copy.deepcopy((model, optimizer))
    cleared.state.clear()
    for state in optimizer.state.values():
        torch._foreach_zero_(list(state.values()))
    train(model, optimizer, range(12, 25))
    train(twin, cleared, range(12, 25))
    torch.testing.assert_close(model.state_dict(), twin.state_dict())


def test_a_wrappers_entries_in_the_state_are_left_alone():
    model = network()
    optimizer = EigenSign(model)
    optimizer.state["wrapper"], optimizer.state[model[0].weight]["count"] = {"scale": 1.0}, 3
    train(model, optimizer, range(3))
    optimizer.load_state_dict(optimizer.state_dict())
    assert (optimizer.state["wrapper"], optimizer.state[model[0].weight]["count"]) == ({"scale": 1.0}, 3)


@given(st.integers(2, 300), st.integers(2, 3000), st.booleans(), st.sampled_from([0, 1]))
def test_the_state_is_at_most_three_times_adamws(rows, columns, is_tall, noise):
    weights = nn.Parameter(torch.empty((columns, rows) if is_tall else (rows, columns)))
    state = EigenSign([weights], noise=noise, rotate="all", backend="reference").state[weights]
    assert sum(value.numel() for value in state.values()) <= 3 * 2 * rows * columns


class Finetuned(LightningModule):
    def __init__(self):
        super().__init__()
        self.backbone, self.head = network()[:4], nn.Linear(16, 3)

    def training_step(self, x, batch_idx):
        return (self.head(self.backbone(x)) - x[:, :3]).square().mean()

    def configure_optimizers(self):
        return EigenSign([each for each in self.parameters() if each.requires_grad], rotate=True)


@pytest.mark.filterwarnings("ignore:EigenSign finds no hidden matrix")
def test_lightnings_finetuning_callback_adds_the_backbone_and_resumes():
    def fit(epochs, checkpoint=None):
        trainer = Trainer(**QUIET, max_epochs=epochs, callbacks=[BackboneFinetuning(1)])
        data = DataLoader(torch.randn(64, 12, generator=torch.Generator().manual_seed(0)), 16)
        trainer.fit(Finetuned(), data, ckpt_path=checkpoint, weights_only=False)
        return trainer

    fit(2).save_checkpoint("half.ckpt")
    assert list(fit(2).optimizers[0].rotated) == ["backbone.0.weight", "backbone.2.weight"]
    assert [len(group["params"]) for group in fit(3, "half.ckpt").optimizers[0].param_groups] == [2, 4]
