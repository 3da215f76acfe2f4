"""train.py's Muon against PyTorch's own."""

import copy

import pytest
import torch
from helpers.runs import train
from torch import nn

from signsvrg.bench.baselines import muon
from signsvrg.optim.hidden import Matrices, find_hidden


@pytest.mark.parametrize("memory_format", [torch.contiguous_format, torch.channels_last])
def test_a_convolution_moves_as_its_matrix_does_under_pytorchs_muon(memory_format):
    layer = nn.Conv2d(4, 12, 3).to(memory_format=memory_format)
    start, address = layer.weight.detach().flatten(1).clone(), layer.weight.data_ptr()
    matrix = nn.Parameter(start.clone())
    ours = muon(list(layer.named_parameters()), 0.1, 0.95, (0.9, 0.99), 0.01, find_hidden(layer, lambda *_: True))
    theirs = torch.optim.Muon([matrix], 0.1, 0.01, 0.95, adjust_lr_fn="match_rms_adamw")
    for _ in range(3):
        layer.weight.grad = torch.randn_like(layer.weight)
        matrix.grad = layer.weight.grad.flatten(1).clone()
        ours.step()
        theirs.step()
    assert (layer.weight.flatten(1) - matrix).norm() < 0.03 * (matrix - start).norm()  # bfloat16 has 8 bits
    assert layer.weight.is_contiguous(memory_format=memory_format)
    assert (layer.weight.data_ptr(), layer.weight.grad.shape) == (address, (12, 4, 3, 3))


def test_stacked_experts_move_as_a_list_of_them_does_under_pytorchs_muon():
    model = nn.ParameterDict({"experts": torch.randn(3, 8, 12), "bias": torch.zeros(3)})
    apart, start = [nn.Parameter(each.clone()) for each in model.experts.detach()], model.experts.detach().clone()
    ours = muon(list(model.named_parameters()), 0.1, 0.9, (0.9, 0.99), 0, find_hidden(model, True))
    theirs = torch.optim.Muon(apart, 0.1, 0, 0.9, adjust_lr_fn="match_rms_adamw")
    for _ in range(3):
        model.experts.grad = torch.randn(3, 8, 12) * torch.tensor([1, 0.1, 0.01])[:, None, None]
        for matrix, gradient in zip(apart, model.experts.grad, strict=True):
            matrix.grad = gradient.clone()
        ours.step()
        theirs.step()
    assert (model.experts - torch.stack(apart)).norm() < 0.03 * (model.experts - start).norm()


def test_a_stored_run_keeps_the_hidden_matrices_that_it_began_with():
    """Earlier releases took the layer that is declared last for the head."""
    models = [torch.manual_seed(0) and nn.ModuleDict({"head": nn.Linear(6, 4), "body": nn.Linear(6, 6)}) for _ in "ab"]
    choices = {models[0].head.weight: Matrices(1, 4, 6)}, find_hidden(models[1], True)
    then, now = (
        muon(list(m.named_parameters()), 0.1, 0.9, (0.9, 0.99), 0, c) for m, c in zip(models, choices, strict=True)
    )
    assert now.rotated == ["body.weight"]
    for step in range(3):
        for model, optimizer in zip(models, (then, now), strict=True):
            sum((p * (step + 1)).sin().sum() for p in model.parameters()).backward()
            optimizer.step()
            optimizer.zero_grad()
        if step == 0:
            models[1].load_state_dict(models[0].state_dict())
            now.load_state_dict(copy.deepcopy(then.state_dict()))
    torch.testing.assert_close(models[1].state_dict(), models[0].state_dict(), rtol=0, atol=0)


def test_muon_is_an_optimizer_of_train_py():
    assert train("run", "optimizer=muon", "trainer.max_epochs=3")["test_accuracy"] > 0.85
    state = torch.load("run/checkpoints/last.ckpt", weights_only=True)["optimizer_states"][0]["parts"]
    assert [sorted(part["state"][0])[0] for part in state] == ["momentum_buffer", "exp_avg"]
