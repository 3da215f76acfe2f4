"""`sync_every="auto"`, and the agreement of the islands' pseudo-gradients."""

import io
import re
import warnings
import weakref
from contextlib import contextmanager, redirect_stdout
from functools import partial
from itertools import count
from unittest import mock

import pytest
import torch
from helpers.fits import At, Net, adamw, fit, flat, join, loss_of, network, share_of_batch
from helpers.processes import on_hosts, once
from helpers.runs import rows, train
from lightning.pytorch.loggers import CSVLogger
from torch import nn

from signsvrg import EigenSign, LocalSteps, SVRGStrategy
from signsvrg.codecs.base import Vector
from signsvrg.comm.link import Link
from signsvrg.local_steps.auto import round_for

OPTIMIZERS = {"adamw": adamw, "eigensign": partial(EigenSign, lr=0.01), "sgd": partial(torch.optim.SGD, lr=0.1)}
OPTIMIZERS["eigensign_slow"] = OPTIMIZERS["eigensign"]
STEP_SECONDS, RENEWAL_SECONDS, STEPS = 0.05, 0.02, 24
CONFLICTS = {  # the arguments of `conflict_at`: the closed form, and whether it is warned of
    (0.2, 0.0): (0.0, False),
    (0.0, 0.3): (0.3, False),
    (0.25, 0.7): (0.7, True),  # the agreement is above 1
    (0.0, 0.3, 0.4): (1.0, False),
    (0.0, 0.3, 0.4, 160): (1.0, False),
}


@pytest.mark.parametrize("message_seconds", [1e-4, 0.05, 0.3, 0.95, 30])
def test_the_round_is_the_shortest_that_hides_a_message(message_seconds):
    sync_every, overlap_steps = round_for(0.1, message_seconds)
    assert 0.1 * (overlap_steps - 1) < 1.1 * message_seconds <= 0.1 * overlap_steps + 1e-9
    assert sync_every == overlap_steps + 1


def heard(action):
    """What it returns, prints and warns of."""
    with redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return action(), printed.getvalue(), [str(each.message) for each in caught]


def chosen_from(printed):
    """The arguments that the first rank has printed, on every rank."""
    (text, *_) = Link(torch.device("cpu")).gather_objects(printed)
    return eval(f"dict({re.search(r'pass (.*)[.]', text)[1]})")


@contextmanager
def on_a_clock(message_seconds):
    """Time passes only in steps and in trial messages, and the second host's steps are the slower."""
    now = [0.0]
    step = [0, STEP_SECONDS * (1 + join())]
    ticks = iter([*step, *[0, message_seconds] * 2, *step])

    def read():
        now[0] += next(ticks)
        return now[0]

    with (
        mock.patch("signsvrg.local_steps.auto.time", mock.Mock(perf_counter=read)),
        mock.patch("signsvrg.optim.eigensign.time", mock.Mock(perf_counter=count(0, RENEWAL_SECONDS).__next__)),
    ):
        yield


def under_lightning(name, message_seconds):
    def model():
        return Net(optimizer=OPTIMIZERS[name])

    saves = At({step: lambda trainer, step=step: trainer.save_checkpoint(f"{name}{step}.ckpt") for step in (2, 9)})
    with on_a_clock(message_seconds):
        auto, printed, said = heard(lambda: fit("svrg_auto", STEPS, model(), callbacks=[saves]))
    chosen = chosen_from(printed)
    repeated = fit(SVRGStrategy.from_preset("svrg_auto", **chosen), STEPS, model())
    resumed, again, _ = heard(lambda: fit("svrg_auto", STEPS, model(), resume=f"{name}9.ckpt"))
    early = fit("svrg_auto", STEPS, model(), resume=f"{name}2.ckpt")
    return {
        "chosen": chosen,
        "rounds": [each.strategy.sync_every for each in (auto, resumed)],
        "weights": [flat(each) for each in (auto, repeated, resumed)],
        "bits": [each.strategy.link_bits_sent for each in (auto, repeated)],
        "printed again": again,
        "early": flat(early),
        "said": said,
    }


def stored_models(**arguments):
    """By step: the model in a save, the one that the islands then agree on, and the last outer step's."""
    found = {}

    def save(trainer):
        trainer.save_checkpoint("model.ckpt")
        stored = torch.load("model.ckpt")["state_dict"]
        last = trainer.strategy._exchange.rounds.outer.weights.whole.clone()
        with trainer.strategy.agreed():
            found[trainer.global_step] = torch.cat([each.flatten() for each in stored.values()]), flat(trainer), last

    class Validated(Net):
        val_dataloader = Net.train_dataloader

        def validation_step(self, batch, batch_idx):
            pass

        def on_validation_end(self):
            if not self.trainer.sanity_checking:
                save(self.trainer)

    with on_a_clock(0.2):
        strategy, saves = SVRGStrategy.from_preset("svrg_auto", **arguments), At(dict.fromkeys((9, 14), save))
        fit(strategy, 14, Validated(), callbacks=[saves], val_check_interval=7, limit_val_batches=1)
    return found


def plain_loop(**settings):
    model = network()
    optimizer = adamw(model.parameters())
    local = LocalSteps(model, optimizer, exchange="twobit", **settings)
    for step in range(STEPS):
        optimizer.zero_grad()
        loss_of(model, share_of_batch(step)).backward()
        optimizer.step()
    local.sync()
    return flat(model)


def quick_link(**settings):
    """The weights of a plain loop that chooses for a quick link, those of its repeat, and the round's length."""
    with on_a_clock(0.01):
        auto, printed, _ = heard(lambda: plain_loop(sync_every="auto", **settings))
    chosen = chosen_from(printed)
    return auto, plain_loop(**chosen, **settings), chosen["sync_every"]


def most_model_copies(**settings):
    """The most copies of the model that a plain loop on a quick link holds at one time, and what it prints."""
    alive, counts, build = weakref.WeakSet(), [], Vector._view

    def counted(vector, whole):
        alive.add(vector)
        counts.append(len(alive))
        return build(vector, whole)

    with mock.patch.object(Vector, "_view", counted), on_a_clock(0.01):
        _, printed, _ = heard(lambda: plain_loop(**settings))
    return max(counts), printed


def agreement_at(cosine):
    """The islands' gradients are constant, equally long, and at this angle."""
    first, second = torch.linalg.qr(torch.randn(5000, 2, generator=torch.Generator().manual_seed(0))).Q.T
    gradient = [first, cosine * first + (1 - cosine**2) ** 0.5 * second][join()]
    model = nn.ParameterList([torch.zeros(5000)])
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    local = LocalSteps(model, optimizer, sync_every=8, exchange="topk", keep_rounds=True)
    for _ in range(170):
        model[0].grad = gradient.clone()
        optimizer.step()
    return local.agreement


def conflict_at(shared, own, fade=1.0, resume_at=None):
    """A gradient has these shares of its squared length in a direction of all and in its island's. The rest is noise.

    From the 130th step on there is no noise, if the steps `fade`, as at the end of a schedule.
    """
    directions = torch.linalg.qr(torch.randn(20_000, 3, generator=torch.Generator().manual_seed(0))).Q.T
    steady = shared**0.5 * directions[2] + own**0.5 * directions[join()]
    model, generator = nn.ParameterList([torch.zeros(20_000)]), torch.Generator().manual_seed(1 + join())

    def start():
        optimizer = torch.optim.SGD(model.parameters(), 0.1)
        return optimizer, LocalSteps(model, optimizer, sync_every=8, keep_rounds=True)

    optimizer, local = start()
    conflicts = []
    for step in range(400):
        if step == resume_at:
            state, (optimizer, local) = local.state_dict(), start()
            local.load_state_dict(state)
        if step % 8 == 0:
            noise = torch.randn(20_000, generator=generator) * ((1 - shared - own) / 20_000) ** 0.5
        model[0].grad = fade * steady if fade < 1 and step >= 130 else steady + noise
        optimizer.step()
        conflicts.append(local.conflict)
    return sum(conflicts[-150:]) / 150


def everything():
    join()
    found = {name: under_lightning(name, 0.5 if name in ("adamw", "eigensign_slow") else 0.09) for name in OPTIMIZERS}
    auto, printed, _ = heard(lambda: plain_loop(sync_every="auto", outer_lr=0.9))
    found["plain"] = auto, plain_loop(**chosen_from(printed)), chosen_from(printed)
    found |= {option: quick_link(**{option: True}) for option in ("offload", "correct_drift")}
    copies, printed = most_model_copies(sync_every="auto")
    found["copies"] = copies, most_model_copies(**chosen_from(printed))[0], chosen_from(printed)["sync_every"]
    for name in ("adamw", "eigensign"):
        found["preset", name] = heard(
            lambda name=name: fit({"sync_every": 8, "orthogonalize": True}, 2, Net(optimizer=OPTIMIZERS[name]))
        )[2]
    found |= {cosine: heard(partial(agreement_at, cosine)) for cosine in (1, 0, -0.9)}
    found |= {shares: heard(partial(conflict_at, *shares)) for shares in CONFLICTS}
    found["stored"] = stored_models(), stored_models(sync_every=4, overlap_steps=3)
    logger = CSVLogger("logs", version=0)
    fit({"sync_every": 4}, 80, logger=logger, log_every_n_steps=5)
    found["logged"] = logger.experiment.metrics_keys if join() == 0 else None
    result = train("run", "optimizer=adamw", "preset=svrg_auto", "trainer.max_epochs=8", "trainer.log_every_n_steps=10")
    return found | {"train.py": (result, rows("run")[-1] if join() == 0 else None)}


@once
def outcomes():
    return on_hosts(2, 1, everything)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("adamw", (7, 6, True, 1.5, 0.5)),  # a message takes five steps of the slower host
        ("eigensign", (3, 2, False, 1.0, 0.0)),  # its later steps renew no basis, and are too short for one
        ("eigensign_slow", (8, 7, False, 1.0, 0.4)),
        ("sgd", (2, 1, False, 1.0, 0.0)),
    ],
)
def test_all_hosts_choose_alike_for_the_link_and_the_optimizer(name, expected):
    assert tuple(outcomes()[0][name]["chosen"].values()) == expected
    assert [rank[name]["rounds"] for rank in outcomes()] == [[expected[0]] * 2] * 2


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_the_printed_arguments_repeat_the_run_and_a_resume_keeps_them(name):
    own = outcomes()[0][name]
    assert all(torch.equal(each, own["weights"][0]) for rank in outcomes() for each in rank[name]["weights"])
    assert own["bits"][0] == own["bits"][1]
    assert not own["printed again"]
    assert torch.equal(*(rank[name]["early"] for rank in outcomes()))
    assert not [each for each in own["said"] if "orthogonalize" in each]


def test_choosing_takes_no_more_memory_than_the_chosen_run():
    for auto, repeated, sync_every in (rank["copies"] for rank in outcomes()):
        assert (auto, sync_every) == (repeated, 2)


def test_only_an_interim_save_under_auto_stores_the_last_outer_steps_model():
    for auto, fixed in (rank["stored"] for rank in outcomes()):
        assert sorted(auto) == sorted(fixed) == [7, 9, 14]  # validated, interim, and last
        stored, agreed, last = auto.pop(9)
        assert torch.equal(stored, last)
        assert not torch.equal(stored, agreed)
        assert all(torch.equal(stored, agreed) for stored, agreed, _ in [*auto.values(), *fixed.values()])


def test_a_plain_loop_chooses_too_and_keeps_a_users_outer_step():
    auto, repeated, chosen = outcomes()[0]["plain"]
    assert torch.equal(auto, repeated)
    assert (chosen["orthogonalize"], chosen["outer_lr"], chosen["outer_momentum"]) == (False, 0.9, 0)


@pytest.mark.parametrize(("option", "expected"), [("offload", 2), ("correct_drift", 3)])
def test_the_shortest_round_repeats_with_other_options(option, expected):
    auto, repeated, sync_every = outcomes()[0][option]
    assert sync_every == expected
    assert torch.equal(auto, repeated)


@pytest.mark.parametrize("name", ["adamw", "eigensign"])
def test_orthogonalizing_warns_an_optimizer_with_even_steps(name):
    assert any("spoils" in each for each in outcomes()[0]["preset", name]) == (name == "eigensign")


@pytest.mark.parametrize("cosine", [1, 0, -0.9])
def test_agreement_is_one_plus_the_cosine_whatever_the_codec_and_cancelling_is_warned_of(cosine):
    agreement, _, said = outcomes()[0][cosine]
    assert agreement == outcomes()[1][cosine][0] == pytest.approx(1 + cosine, abs=0.25 * (1 - cosine**2) + 1e-5)
    assert sum("largely cancel" in each for each in said) == (cosine < 1)


@pytest.mark.parametrize("shares", CONFLICTS)
def test_conflict_is_the_share_of_an_islands_own_direction_and_is_not_judged_as_a_run_fades(shares):
    (conflict, _, said), (expected, warns) = outcomes()[0][shares], CONFLICTS[shares]
    assert conflict == outcomes()[1][shares][0] == pytest.approx(expected, abs=0.15)
    assert sum("largely cancel" in each for each in said) == warns


def test_agreement_reaches_the_loggers_and_train_py_takes_the_preset():
    result, row = outcomes()[0]["train.py"]
    assert {"link/agreement", "link/conflict"} <= set(outcomes()[0]["logged"])
    assert 0.5 < float(row["agreement"]) <= 2
    assert abs(float(row["conflict"])) < 0.5
    assert result["test_accuracy"] > 0.9
    assert result["link_bits_sent"] < 1.3 * result["steps"] * result["parameters"]  # two bits in every second step
