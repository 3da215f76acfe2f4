"""A small mixture of experts from `transformers`, on two ranks."""

import functools

import torch
from helpers.fits import At, fit, flat, join
from helpers.processes import on_ranks, once
from lightning.pytorch import LightningModule
from torch.utils.data import DataLoader

from signsvrg import EigenSign, SVRGCallback, in_extra_pass

TOKENS, PERIOD = torch.randint(20, (12, 4), generator=torch.Generator().manual_seed(0)), 3
ROUNDS = {"exchange": "twobit", "sync_every": 4, "overlap_steps": 1, "orthogonalize": True, "outer_momentum": 0.5}


def mixtral():
    """Eight experts for the six tokens of a step, so that some always go unused."""
    from transformers import MixtralConfig, MixtralForCausalLM

    torch.manual_seed(0)
    sizes = {"vocab_size": 20, "hidden_size": 16, "intermediate_size": 12, "num_hidden_layers": 2}
    heads = {"num_attention_heads": 2, "num_key_value_heads": 1, "num_local_experts": 8, "num_experts_per_tok": 1}
    return MixtralForCausalLM(MixtralConfig(**sizes, **heads, initializer_range=0.3, use_cache=False))


class Language(LightningModule):
    def __init__(self, make_optimizer, recompute=False):
        super().__init__()
        self.net, self.make_optimizer, self.steps = mixtral(), make_optimizer, []
        if recompute:
            self.net.gradient_checkpointing_enable()

    def train_dataloader(self):
        return DataLoader(TOKENS[join() :: 2])

    def training_step(self, batch, batch_idx):
        if not in_extra_pass():
            self.steps.append({"weights": flat(self), "batch": batch})
        return self.net(batch, labels=batch).loss

    def on_before_optimizer_step(self, optimizer):
        self.steps[-1]["v"] = torch.cat([parameter.grad.flatten() for parameter in self.parameters()])

    def configure_optimizers(self):
        return self.make_optimizer(self)


def everything():
    reduced = Language(lambda module: torch.optim.SGD(module.parameters(), 0.05))
    fit({"find_unused_parameters": True}, 8, reduced, callbacks=[SVRGCallback(PERIOD, 1, on_mismatch="error")])
    local = functools.partial(Language, functools.partial(EigenSign, lr=0.01, refresh_every=4), recompute=True)
    calm = fit(ROUNDS, 14, local(), callbacks=[At({6: lambda trainer: trainer.save_checkpoint("six.ckpt")})])
    return reduced.steps, flat(calm), flat(fit(ROUNDS, 14, local(), "six.ckpt"))


@once
def outcomes():
    return on_ranks(2, everything)


def test_under_snapshots_v_is_autograds():
    net, (first, second) = mixtral(), (steps for steps, *_ in outcomes())

    def gradient(weights, tokens):
        torch.nn.utils.vector_to_parameters(weights, net.parameters())
        parts = torch.autograd.grad(net(tokens, labels=tokens).loss, list(net.parameters()), materialize_grads=True)
        return torch.cat([part.flatten() for part in parts])

    assert len(first) == 8
    for t, (step, other) in enumerate(zip(first, second, strict=True)):
        batch, snapshot = torch.cat([step["batch"], other["batch"]]), first[t - t % PERIOD]["weights"]
        expected = gradient(step["weights"], batch) - gradient(snapshot, batch) + gradient(snapshot, TOKENS)
        torch.testing.assert_close([step["v"], other["v"]], [expected] * 2, rtol=1e-4, atol=1e-4)


def test_under_local_steps_with_activation_checkpointing_it_resumes_exactly():
    endings = [ending for _, *both in outcomes() for ending in both]
    assert all(torch.equal(endings[0], each) for each in endings)
    assert not torch.equal(endings[0], flat(mixtral()))
