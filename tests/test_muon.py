"""train.py's Muon against PyTorch's own."""

import pytest
import torch
from runs import train
from torch import nn

from signsvrg.bench.training.muon import muon


@pytest.mark.parametrize("memory_format", [torch.contiguous_format, torch.channels_last])
def test_a_convolution_moves_as_its_matrix_does_under_pytorchs_muon(memory_format):
    layer = nn.Conv2d(4, 12, 3).to(memory_format=memory_format)
    start, address = layer.weight.detach().flatten(1).clone(), layer.weight.data_ptr()
    matrix = nn.Parameter(start.clone())
    ours, _ = muon(list(layer.named_parameters()), 0.1, 0.95, (0.9, 0.99), 0.01, {layer.weight})
    theirs = torch.optim.Muon([matrix], 0.1, 0.01, 0.95, adjust_lr_fn="match_rms_adamw")
    for _ in range(3):
        layer.weight.grad = torch.randn_like(layer.weight)
        matrix.grad = layer.weight.grad.flatten(1).clone()
        ours.step()
        theirs.step()
    assert (layer.weight.flatten(1) - matrix).norm() < 0.03 * (matrix - start).norm()  # bfloat16 has 8 bits
    assert layer.weight.is_contiguous(memory_format=memory_format)
    assert (layer.weight.data_ptr(), layer.weight.grad.shape) == (address, (12, 4, 3, 3))


def test_muon_is_an_optimizer_of_train_py():
    assert train("run", "optimizer=muon", "trainer.max_epochs=3")["test_accuracy"] > 0.85
    state = torch.load("run/checkpoints/last.ckpt", weights_only=True)["optimizer_states"][0]["parts"]
    assert [sorted(part["state"][0])[0] for part in state] == ["momentum_buffer", "exp_avg"]
