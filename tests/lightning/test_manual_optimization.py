"""A GAN, a staged fine-tuning and a self-distillation, as people write them in Lightning, under onebit and DDP."""

import copy
from unittest import mock

import pytest
import torch
from helpers.fits import At, fit, flat, join
from helpers.processes import on_ranks, once
from lightning.pytorch import LightningModule
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import cross_entropy, kl_div, softplus
from torch.utils.data import DataLoader

pytestmark = pytest.mark.long
DIGITS = load_digits()
X, Y = torch.tensor(DIGITS.data / 16, dtype=torch.float32), torch.tensor(DIGITS.target)


def mlp(inputs, hidden, outputs):
    return nn.Sequential(nn.Linear(inputs, hidden), nn.LeakyReLU(), nn.Linear(hidden, outputs))


class Recipe(LightningModule):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)

    def train_dataloader(self):
        return DataLoader(range(1000))

    def draw(self, batch_idx):
        self.random = torch.Generator().manual_seed(2 * batch_idx + self.global_rank)
        return torch.randint(1400, (32,), generator=self.random)


class GAN(Recipe):
    STEPS = 2 * 300

    def __init__(self):
        super().__init__()
        self.generator, self.critic, self.automatic_optimization = mlp(16, 96, 64), mlp(64, 96, 1), False

    def training_step(self, batch, batch_idx):
        real, fake = X[self.draw(batch_idx)], self.generator(torch.randn(32, 16, generator=self.random))
        losses = (
            lambda: softplus(-self.critic(fake)),
            lambda: softplus(-self.critic(real)) + softplus(self.critic(fake.detach())),
        )
        for optimizer, loss in zip(self.optimizers(), losses, strict=True):
            optimizer.zero_grad()  # the critic's throws away what the generator's loss has left there
            self.manual_backward(loss().mean())
            optimizer.step()

    def configure_optimizers(self):
        return [torch.optim.Adam(each.parameters(), 2e-3, (0.5, 0.99)) for each in (self.generator, self.critic)]

    def error(self):
        """The energy distance to the real digits."""
        fake, real = self.generator(torch.randn(397, 16, generator=torch.Generator().manual_seed(0))), X[1400:]
        return 2 * torch.cdist(fake, real).mean() - torch.cdist(fake, fake).mean() - torch.cdist(real, real).mean()


class Staged(Recipe):
    """The head, then the last block too, then everything."""

    STEPS = 90

    def __init__(self):
        from transformers import ViTConfig, ViTForImageClassification

        super().__init__()
        shape = {"image_size": 8, "patch_size": 4, "num_channels": 1, "num_labels": 10, "num_hidden_layers": 2}
        config = ViTConfig(hidden_size=64, intermediate_size=128, num_attention_heads=2, **shape)
        self.model = ViTForImageClassification(config).requires_grad_(False)
        self.model.classifier.requires_grad_(True)

    def on_train_batch_start(self, batch, batch_idx):
        for name, parameter in self.model.named_parameters():
            if self.global_step >= (10 if ".1." in name else 20):
                parameter.requires_grad_(True)

    def training_step(self, batch, batch_idx):
        chosen = self.draw(batch_idx)
        return self.model(X[chosen].view(-1, 1, 8, 8), labels=Y[chosen]).loss

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters(), 1e-3)

    def error(self):
        return self.model(X[1400:].view(-1, 1, 8, 8), labels=Y[1400:]).loss


class Distilled(Recipe):
    STEPS = 200

    def __init__(self):
        super().__init__()
        self.student = mlp(64, 128, 10)
        self.teacher = copy.deepcopy(self.student).requires_grad_(False)

    def training_step(self, batch, batch_idx):
        chosen = self.draw(batch_idx)
        logits = self.student(X[chosen] + 0.2 * torch.randn(32, 64, generator=self.random))
        taught = kl_div(logits.log_softmax(1), self.teacher(X[chosen]).softmax(1), reduction="batchmean")
        return cross_entropy(logits, Y[chosen]) + taught / 2

    def on_train_batch_end(self, *_):
        for own, students in zip(self.teacher.parameters(), self.student.parameters(), strict=True):
            own.data.lerp_(students.data, 0.1)

    def configure_optimizers(self):
        return torch.optim.AdamW(self.student.parameters(), 1e-2)

    def error(self):
        return cross_entropy(self.teacher(X[1400:]), Y[1400:])


def everything():
    join()
    found = {}
    for recipe in (GAN, Staged, Distilled):
        own = found[recipe.__name__] = {"untrained": float(recipe().error().detach())}
        for exchange in ("allreduce", "onebit"):
            saves = {
                step: lambda trainer: trainer.save_checkpoint(f"{trainer.global_step}.ckpt") for step in (5, 15, 25)
            }
            strategy, model = {"exchange": exchange, "find_unused_parameters": recipe is GAN}, recipe()
            trainer = fit(strategy, recipe.STEPS, model, callbacks=[At(saves if recipe is Staged else {})])
            own[exchange] = float(model.error().detach()), trainer.strategy.bits_sent, flat(model)
        if recipe is Staged:
            found["resumed"] = [
                flat(fit(strategy, 30, Staged(), path)) for path in (None, "5.ckpt", "15.ckpt", "25.ckpt")
            ]
    model = Distilled()
    with mock.patch("torch.manual_seed") as seed, mock.patch("torch.cuda.synchronize") as synchronize:
        fit({"exchange": "powersgd"}, 3, model)
    return found | {"powersgd": seed.call_count + synchronize.call_count}


@once
def outcomes():
    return on_ranks(2, everything)


@pytest.mark.parametrize("recipe", ["GAN", "Staged", "Distilled"])
def test_trains_as_well_in_one_bit(recipe):
    found, other = (own[recipe] for own in outcomes())
    (exact, floats, _), (ours, bits, weights) = found["allreduce"], found["onebit"]
    print(f"{recipe}: untrained {found['untrained']:.3f}, DDP {exact:.3f}, onebit {ours:.3f}")
    assert exact < found["untrained"] / 2
    assert ours < exact + 0.05 * (found["untrained"] - exact)
    assert bits < floats / 16
    assert torch.equal(weights, other["onebit"][2])


def test_staged_fine_tuning_resumes_at_any_stage():
    calm, *resumed = outcomes()[0]["resumed"]
    torch.testing.assert_close(resumed, [calm] * 3, rtol=0, atol=0)


def test_powersgd_neither_reseeds_the_generators_nor_waits_for_the_device():
    assert [own["powersgd"] for own in outcomes()] == [0, 0]
