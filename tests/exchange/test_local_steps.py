"""LocalSteps on real ranks, against a transcription of DiLoCo and SCAFFOLD, and against a closed form."""

import io
from copy import deepcopy

import pytest
import torch
import torch.distributed as dist
from helpers.local_steps_oracle import INNER, SIDE, Bowl, H, transcription, vector
from helpers.plain_loop import entry_of
from helpers.processes import on_ranks, once
from torch import nn
from torch.distributed.optim import ZeroRedundancyOptimizer

from signsvrg import LocalSteps, SignSVRG


def start():
    if not dist.is_initialized():
        dist.init_process_group("gloo")
    return dist.get_rank()


def descend(model, optimizer, steps, closure=False):
    def gradient():
        optimizer.zero_grad()
        model().backward()

    for _ in range(steps):
        optimizer.step(gradient) if closure else (gradient(), optimizer.step())


def build(inner="sgd", dtype=torch.float64, **options):
    model = Bowl(start(), dtype)
    optimizer = INNER[inner](model.parameters())
    return model, optimizer, LocalSteps(model, optimizer, H, **options)


SETTINGS = [
    ("sgd", {}),
    ("adamw", {"outer_lr": 0.7, "outer_momentum": 0.9}),
    ("adamw", {"correct_drift": True, "outer_momentum": 0.5}),
    ("signum", {"correct_drift": True}),
]


def with_floats():
    endings = []
    for index, (inner, options) in enumerate(SETTINGS):
        model, optimizer, local = build(inner, exchange="allreduce", **options)
        descend(model, optimizer, 3 * H + 2, closure=index % 2 == 0)
        local.sync()
        endings.append(vector(model))
    return endings


def on_the_quadratic():
    found = {}
    for exchange in ("allreduce", "onebit"):
        for correct_drift in (False, True):
            model, optimizer, local = build(
                exchange=exchange, correct_drift=correct_drift, keep_rounds=not correct_drift
            )
            descend(model, optimizer, 3 * H)
            early = entry_of(local.state_dict())["drift"]
            descend(model, optimizer, (450 if (exchange, correct_drift) == ("onebit", True) else 120) * H)
            found[exchange, correct_drift] = model.x.detach(), model.idle.detach(), early and early["correction"]
    return found


def interrupted():
    options = {"correct_drift": True, "outer_momentum": 0.5, "dtype": torch.float32}
    model, optimizer, local = build("adamw", **options)
    descend(model, optimizer, 4 * H)
    calm = vector(model), local.bits_sent

    model, optimizer, local = build("adamw", **options)
    descend(model, optimizer, 2 * H + 1)
    with local.agreed():
        shown = vector(model)
        torch.save(local.state_dict(), file := io.BytesIO())
    descend(model, optimizer, 2 * H - 1)
    looked_at = vector(model), local.bits_sent

    found = {"calm": calm, "looked at": looked_at, "shown": shown}
    for name, steps in {"resumed": 2 * H - 1, "ended": 0}.items():
        model, optimizer, local = build("adamw", **options)
        local.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        descend(model, optimizer, steps)
        local.sync()
        found[name] = vector(model), local.bits_sent
    return found


def scaled():
    """The second rank overflows once, and the others must not wait for it."""
    endings = []
    for inner, scaler in [("adamw", None), *((inner, torch.amp.GradScaler("cpu")) for inner in ("adamw", "fused"))]:
        model, optimizer, _ = build(inner, torch.float32, exchange="allreduce", correct_drift=True)
        for step in range(3 * H):
            overflows = (start(), step) == (1, H + 1)
            optimizer.zero_grad()
            if scaler:
                scaler.scale(model() * (torch.inf if overflows else 1)).backward()
                scaler.step(optimizer)
                scaler.update()
            else:
                model().backward()
                optimizer.found_inf = torch.tensor(overflows)
                optimizer.step()
            dist.barrier()  # would meet the others' exchange if this rank's round ended late
        endings.append(vector(model))
    return endings


def changing():
    torch.manual_seed(start())
    model = nn.Sequential(nn.Conv2d(2, 4, 3), nn.BatchNorm2d(4), nn.Flatten(), nn.Linear(4, 1))
    model.to(memory_format=torch.channels_last).register_buffer("mask", torch.ones(100_000))
    model.register_buffer("seen", torch.zeros(()))
    model[0].requires_grad_(False)
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    local, found = LocalSteps(model, optimizer, H), {}
    nn.init.constant_(model[3].weight, 7.0)  # as when weights are loaded late
    for step in range(3 * H + 2):
        model[0].requires_grad_(step > H)
        model.seen = model.seen + start() + 1
        optimizer.zero_grad()
        (model(torch.randn(8, 2, 3, 3) + start()).tanh().mean() / 10).backward()
        optimizer.step()
    found["own mean"], first = model[1].running_mean.clone(), deepcopy(model[0].weight)
    local.sync()
    return found | {
        "state": model.state_dict(),
        "bits": local.bits_sent,
        "moved": not torch.equal(first, model[0].weight),
    }


def frozen_later():
    model, optimizer, _ = build(outer_momentum=0.9)
    descend(model, optimizer, 2 * H)
    before = model.x.requires_grad_(False).clone()
    model.rank = 0  # so that every rank still has a gradient
    descend(model, optimizer, 2 * H)
    return torch.equal(model.x, before)


def refusals():
    model, found = Bowl(start()), []
    attempts = [
        lambda: LocalSteps(nn.parallel.DistributedDataParallel(model), INNER["sgd"](model.parameters())),
        lambda: LocalSteps(model, SignSVRG(model.parameters(), 0.1)),
        lambda: LocalSteps(model, ZeroRedundancyOptimizer(model.parameters(), torch.optim.SGD, lr=0.1)),
        lambda: LocalSteps(model, INNER["sgd"]([model.x])),
        lambda: LocalSteps(*build()[:2]),
        lambda: build(exchange="vote"),
        lambda: build(outer_momentum=1),
        lambda: (local := build()[2]).load_state_dict(entry_of(local.state_dict()) | {"ranks": 9}),
    ]
    for attempt in attempts:
        with pytest.raises(ValueError) as error:
            attempt()
        found.append(str(error.value))
    for exchange in ("allreduce", "onebit"):
        model, optimizer, _ = build(exchange=exchange)
        model.b[0, 0] = torch.nan if start() == 1 else 0
        with pytest.raises(FloatingPointError, match=r"step 3 .* in: x"):
            descend(model, optimizer, H)
    return found


def everything():
    return {
        each.__name__: each()
        for each in (with_floats, on_the_quadratic, interrupted, scaled, changing, frozen_later, refusals)
    }


@once
def all_outcomes(ranks):
    return on_ranks(ranks, everything)


def outcomes(ranks, scenario):
    return [outcome[scenario.__name__] for outcome in all_outcomes(ranks)]


pytestmark = pytest.mark.parametrize("ranks", [2, 3])  # three send in two stages


@pytest.mark.parametrize("index", range(len(SETTINGS)))
def test_equals_the_transcription_with_a_short_last_round(ranks, index):
    inner, options = SETTINGS[index]
    for endings in outcomes(ranks, with_floats):
        torch.testing.assert_close(endings[index], transcription(ranks, inner, 3 * H + 2, **options), rtol=0, atol=1e-9)


@pytest.mark.parametrize("exchange", ["allreduce", "onebit"])
def test_local_steps_miss_the_minimizer_and_corrected_ones_reach_it(ranks, exchange):
    bowls = [Bowl(rank) for rank in range(ranks)]
    minimizer = sum(bowl.a * bowl.b for bowl in bowls) / sum(bowl.a for bowl in bowls)
    found = outcomes(ranks, on_the_quadratic)
    plain, corrected = (found[0][exchange, correct][0] for correct in (False, True))
    assert (plain - minimizer).norm() > 5e-3 * minimizer.norm()
    assert (corrected - minimizer).norm() < 1e-4 * minimizer.norm()
    assert all(torch.equal(own[exchange, True][0], corrected) for own in found)
    assert all((own[exchange, True][1] == 1).all() for own in found)


@pytest.mark.parametrize("exchange", ["allreduce", "onebit"])
def test_the_corrections_sum_to_zero(ranks, exchange):
    corrections = torch.stack([own[exchange, True][2][0] for own in outcomes(ranks, on_the_quadratic)])
    assert corrections.abs().mean() > 0.3
    assert corrections.sum(dim=0).abs().max() < 1e-5


def test_a_look_changes_nothing_and_a_round_resumes_exactly(ranks):
    found = outcomes(ranks, interrupted)
    for own in found:
        torch.testing.assert_close([own["looked at"], own["resumed"]], [own["calm"]] * 2, rtol=0, atol=0)
        assert torch.equal(own["shown"], own["ended"][0])
        assert torch.equal(own["shown"], found[0]["shown"])


def test_two_messages_of_about_one_bit_a_round(ranks):
    bits = max(own["calm"][1] for own in outcomes(ranks, interrupted))
    assert 1 < bits / (4 * 2 * 12 * SIDE**2) / (2 * (ranks - 1) / ranks) < 2


def test_a_loss_scaler_changes_nothing_but_the_step_that_overflows(ranks):
    for unscaled, *others in outcomes(ranks, scaled):
        torch.testing.assert_close(others, [unscaled] * 2)


def test_buffers_late_weights_and_unfrozen_ones(ranks):
    found = outcomes(ranks, changing)
    state = found[0]["state"]
    for own in found:
        torch.testing.assert_close(own["state"], state, rtol=0, atol=0)
        assert own["moved"]
        assert own["bits"] < 100_000  # the mask stays at home
    torch.testing.assert_close(state["1.running_mean"], sum(own["own mean"] for own in found) / ranks)
    assert state["seen"] == 3 * H + 2
    assert (state["3.weight"] - 7).abs().max() < 0.1


def test_a_parameter_that_is_frozen_stops_moving(ranks):
    assert all(outcomes(ranks, frozen_later))


def test_refusals_name_the_cure(ranks):
    cures = ["bare model", "AdamW", "unwrapped", "Freeze", "one LocalSteps", "'onebit'", "below 1", "agreed()"]
    for message, cure in zip(outcomes(ranks, refusals)[0], cures, strict=True):
        assert cure in message
