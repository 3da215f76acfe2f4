"""The orthogonalized outer step, overlap, two optimizers and the sparse baseline, against transcriptions."""

import functools
import io

import pytest
import torch
from helpers.fits import At, Net, adamw, fit, flat, gap, join, loss_of, network, share_of_batch
from helpers.processes import on_ranks, once
from helpers.runs import configure
from hypothesis import given
from hypothesis import strategies as st
from lightning.pytorch import Trainer
from torch.utils.data import DataLoader

from signsvrg import LocalSteps
from signsvrg.bench.config import exchange_settings
from signsvrg.codecs import topk
from signsvrg.comm.settings import PRESETS
from signsvrg.local_steps.outer_step import orthogonalized

H, STEPS, START = 4, 14, flat(network())
OUTER = {"outer_lr": 1.5, "outer_momentum": 0.5}


def by_svd(matrix):
    """Newton-Schulz acts on each singular value by itself."""
    u, values, v = torch.linalg.svd(matrix, full_matrices=False)
    x = values / values.norm()
    for _ in range(5):
        x = 3.4445 * x - 4.775 * x**3 + 2.0315 * x**5
    return u @ torch.diag(x * (x @ values) / (x @ x)) @ v


@pytest.mark.parametrize("shape", [(30, 70), (70, 30), (16, 36)])
def test_singular_values_come_out_near_their_mean(shape):
    tensor = torch.randn(shape, dtype=torch.float64) * torch.linspace(0.1, 1, shape[-1])
    found, before = orthogonalized(tensor).flatten(1), torch.linalg.svdvals(tensor.flatten(1))
    torch.testing.assert_close(found, by_svd(tensor.flatten(1)))
    assert (torch.linalg.svdvals(found) / before.mean() - 1).abs().max() < 0.4


@pytest.mark.parametrize("scale", [0, 1e-30, 1, 1e25])
def test_zero_and_low_rank_pseudo_gradients_do_no_harm(scale):
    line = torch.outer(torch.randn(40), torch.randn(60)) * scale
    torch.testing.assert_close(orthogonalized(line), line, rtol=0, atol=0.002 * scale)


@given(st.sampled_from([8, 100, 128, 256, 2048, 4000]), st.integers(0, 99))
def test_topk_sends_the_largest_values_at_two_levels(kept, seed):
    chunks = torch.randn(3, topk.CHUNK, generator=torch.Generator().manual_seed(seed))
    message = topk.encode(chunks, kept)
    for chunk, found in zip(chunks, topk.decode(message[None], kept), strict=True):
        sizes, places = chunk.abs().topk(kept)
        high, expected = sizes > sizes.mean(), torch.zeros_like(chunk)
        expected[places] = chunk[places].sign() * torch.where(high, sizes[high].mean(), sizes[~high].mean())
        torch.testing.assert_close(found, expected)
    assert 8 * message.shape[1] <= kept * (4.1 + torch.tensor(topk.CHUNK / kept).log2()) + 72


def two_optimizers(model):
    others = [p for p in model.parameters() if p is not model[2].weight]
    return [torch.optim.Muon([model[2].weight], 0.01), adamw(others)]


def transcription(ranks, make, orthogonalize=False, overlap_steps=0):
    """A round's result arrives `overlap_steps` late, and each rank keeps what it has done meanwhile."""
    models, shared, flying = [network() for _ in range(ranks)], network(), None
    inner, outer = list(map(make, models)), torch.optim.SGD(shared.parameters(), 1.5, 0.5, nesterov=True)

    @torch.no_grad()
    def land(origins):
        for index, p in enumerate(shared.parameters()):
            p.grad = p - sum(origin[index] for origin in origins) / ranks
            p.grad = by_svd(p.grad) if orthogonalize and index in (0, 2) else p.grad
        outer.step()
        for model, origin in zip(models, origins, strict=True):
            for own, then, new in zip(model.parameters(), origin, shared.parameters(), strict=True):
                own += new - then

    def now():
        return [[p.detach().clone() for p in model.parameters()] for model in models]

    for step in range(1, STEPS + 1):
        inputs = torch.randn(24, 40, generator=torch.Generator().manual_seed(step - 1), dtype=torch.float64)
        for model, optimizers, own in zip(
            models, inner, (inputs + torch.linspace(0, 1, 24)[:, None]).chunk(ranks), strict=True
        ):
            model.zero_grad()
            loss_of(model, own).backward()
            for optimizer in optimizers:
                optimizer.step()
        flying = now() if step % H == 0 else flying
        if flying and (step % H == overlap_steps or step == STEPS):
            flying = land(flying)
    land(now())
    return flat(shared)


def one_optimizer(model):
    return [adamw(model.parameters())]


CASES = {
    "orthogonalized": (one_optimizer, {"orthogonalize": True}),
    "overlapped": (one_optimizer, {"overlap_steps": 1}),
    "ends in flight": (one_optimizer, {"overlap_steps": 3, "orthogonalize": True}),
    "muon": (two_optimizers, {"overlap_steps": 1}),
}


def plain(make, steps=range(STEPS), stored=None, look_at=(), **options):
    model, saved = network(), {}
    optimizers = make(model)
    local = LocalSteps(model, optimizers, H, **OUTER | options)
    if stored:
        local.load_state_dict(torch.load(io.BytesIO(stored), weights_only=True))
    for step in steps:
        if step in look_at:
            with local.agreed():
                shown = flat(model)
            torch.save(local.state_dict(), file := io.BytesIO())
            saved[step] = shown, file.getvalue()
        model.zero_grad()
        loss_of(model, share_of_batch(step)).backward()
        for optimizer in optimizers:
            optimizer.step()
    local.sync()
    return flat(model), saved, local.bits_sent


class WithMuon(Net):
    def __init__(self):
        super().__init__()
        self.automatic_optimization = False

    def training_step(self, batch, batch_idx):
        self.zero_grad()
        self.manual_backward(super().training_step(batch, batch_idx))
        for optimizer in self.optimizers():
            optimizer.step()

    def train_dataloader(self):
        return DataLoader(range(STEPS))

    def configure_optimizers(self):
        return two_optimizers(self.net)


def everything():
    join()
    found = {name: plain(make, exchange="allreduce", **options)[0] for name, (make, options) in CASES.items()}
    for exchange in ("twobit", "topk"):
        run = functools.partial(plain, two_optimizers, exchange=exchange, overlap_steps=3, orthogonalize=True)
        run = functools.partial(run, correct_drift=exchange == "twobit")
        looked_at, saved, bits = run(look_at=range(4, 9))
        found[exchange] = {
            "calm": run()[::2],
            "disturbed": [(looked_at, bits), *(run(range(at, STEPS), state)[::2] for at, (_, state) in saved.items())],
            "shown and ended": [(shown, run(range(at))[0]) for at, (shown, _) in saved.items()],
        }
    strategy = {"sync_every": H, "overlap_steps": 1, **OUTER}
    save = At({10: lambda trainer: trainer.save_checkpoint("muon.ckpt")})
    found["lightning"] = [flat(fit(strategy, 2 * STEPS, WithMuon(), callbacks=[save]))]
    found["lightning"].append(flat(fit(strategy, 2 * STEPS, WithMuon(), "muon.ckpt")))
    return found | {
        "every step": [flat(fit({"exchange": name}, 2 * STEPS, WithMuon())) for name in ("allreduce", "twobit")]
    }


@once
def outcomes():
    return on_ranks(3, everything)


@pytest.mark.parametrize("name", CASES)
def test_equals_the_transcription(name):
    make, options = CASES[name]
    assert gap(outcomes()[0][name], transcription(3, make, **options), START) < 1e-7
    assert all(torch.equal(own[name], outcomes()[0][name]) for own in outcomes())


@pytest.mark.parametrize("exchange", ["twobit", "topk"])
def test_looks_and_checkpoints_are_exact_with_a_message_in_flight(exchange):
    for found in (own[exchange] for own in outcomes()):
        torch.testing.assert_close(found["disturbed"], [found["calm"]] * 6, rtol=0, atol=0)
        assert all(torch.equal(*pair) for pair in found["shown and ended"])


def test_muon_and_adamw_under_lightning():
    for own in outcomes():
        assert torch.equal(*own["lightning"])
        assert gap(own["lightning"][0], own["muon"], START) < 1e-7
        assert 0 < gap(*own["every step"], START) < 0.9
        assert torch.equal(own["every step"][1], outcomes()[0]["every step"][1])


@pytest.mark.parametrize("name", PRESETS)
def test_train_py_has_each_preset(name):
    strategy = Trainer(strategy=name, accelerator="cpu", logger=False).strategy
    config = configure(f"preset={name}")
    assert (strategy.exchange, strategy.local_checkpoints, config.local_checkpoints) == ("twobit", True, True)
    assert exchange_settings(config) == strategy._settings
