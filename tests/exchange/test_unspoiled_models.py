"""A slow link keeps edits and masks, takes the outer step that suits, and gives up rounds where they cannot work."""

import functools
import itertools

import pytest
import torch
from helpers.fits import WIDTH, At, Net, adamw, fit, flat, gap, join, loss_of, network, share_of_batch
from helpers.processes import on_hosts, once, warned
from lightning.pytorch import Callback
from torch import nn

from signsvrg import EFSignSGD, EigenSign, LocalSteps, SignSGD, SVRGStrategy
from signsvrg.comm import replicas

ROUNDS = {"exchange": "twobit", "sync_every": 4, "orthogonalize": True, "outer_lr": 1.5, "outer_momentum": 0.5}
SMALL = functools.partial(network, 64)
EDITS = {
    "reset": lambda weight: weight.data.zero_(),
    "one row": lambda weight: weight.data[3].fill_(7),
    "clamp": lambda weight: weight.data.clamp_(-0.01, 0.01),
}


def plain_loop(edit, step, overlap, stop=None):
    """Edits after `step`, with a learning rate of zero from then on. Returns the edited weight then and at the end."""
    model, edited, state = SMALL(), None, None
    for first, last in ((0, stop), (stop, 14)) if stop else ((0, 14),):
        optimizer = adamw((model := SMALL()).parameters())
        local = LocalSteps(model, optimizer, **ROUNDS, overlap_steps=overlap)
        if state:
            local.load_state_dict(state)
        for number in range(first, last):
            optimizer.zero_grad()
            loss_of(model, share_of_batch(number)).backward()
            optimizer.step()
            if number == step:
                optimizer.param_groups[0]["lr"] = 0
                EDITS[edit](model[2].weight)
                edited = model[2].weight.detach().clone()
        state = local.state_dict()
    local.sync()
    return edited, model[2].weight.detach()


def edited_on_one_rank():
    def edit(trainer):
        if join():
            trainer.lightning_module.net[2].weight.data.fill_(2)

    return fit(ROUNDS, 6, Net(SMALL), callbacks=[At({6: edit})]).lightning_module.net[2].weight.detach()


class Masked(Net):
    def __init__(self, how, optimizer):
        super().__init__(SMALL, optimizer)
        self.how, self.layer = how, self.net[2]
        self.mask = torch.rand(63, 64, generator=torch.Generator().manual_seed(0)) < 0.3
        if how == "hook":
            self.layer.weight.register_hook(lambda gradient: gradient * self.mask)
        if how == "accumulated":
            self.layer.weight.register_post_accumulate_grad_hook(self.mask_in_place)
        if how in ("forward", "pruned"):  # the others' masked weights are frozen, and not zero
            self.layer.weight.data *= self.mask
        if how == "forward":
            self.layer.forward = lambda x: nn.functional.linear(x, self.layer.weight * self.mask, self.layer.bias)
        self.start = self.layer.weight.detach().clone()

    def mask_in_place(self, weight):
        weight.grad *= self.mask

    def on_after_backward(self):
        if self.how == "after backward":
            self.layer.weight.grad = self.layer.weight.grad.where(self.mask, 0)

    def on_before_optimizer_step(self, optimizer):
        if self.how in ("pruned", "before the step"):
            self.layer.weight.grad *= self.mask


MASKED = [
    *(("hook", exchange) for exchange in ("onebit", "powersgd", "rounds", "overlapped", "vote")),
    *(("forward", exchange) for exchange in ("twobit", "rounds", "mean")),
    *(("accumulated", exchange) for exchange in ("onebit", "rounds")),
    ("pruned", "overlapped"),
    *(("before the step", exchange) for exchange in ("twobit", "overlapped", "vote", "feedback")),
    *(("after backward", exchange) for exchange in ("rounds", "mean")),
]
UNDECAYED = functools.partial(torch.optim.AdamW, lr=0.01, weight_decay=0)
SIGNS = functools.partial(SignSGD, lr=0.01)
WAYS = {
    "rounds": (ROUNDS, UNDECAYED),
    "overlapped": (ROUNDS | {"overlap_steps": 2}, UNDECAYED),
    "vote": ({"exchange": "vote"}, SIGNS),
    "mean": ({"exchange": "mean"}, SIGNS),
    "feedback": ({"exchange": "mean"}, functools.partial(EFSignSGD, lr=2.0)),
}


def masked(how, exchange):
    strategy, optimizer = WAYS.get(exchange, ({"exchange": exchange}, UNDECAYED))
    fit(strategy, 14, model := Masked(how, optimizer))
    moved = (model.layer.weight.detach() - model.start).abs()
    return float(moved[~model.mask].max()), float(moved[model.mask].mean()), flat(model)


def frozen_rows_in_a_plain_loop():
    """Returns how far they have moved, and the bits beyond those of the same loop with clipping alone."""
    found = []
    for rows in 0, 10:
        optimizer, start = UNDECAYED((model := SMALL()).parameters()), model[2].weight.detach().clone()
        local = LocalSteps(model, optimizer, **ROUNDS)
        for number in range(12):
            optimizer.zero_grad()
            loss_of(model, share_of_batch(number)).backward()
            nn.utils.clip_grad_norm_(model.parameters(), 0.01)
            model[2].weight.grad[:rows] = 0
            optimizer.step()
        found.append(local.bits_sent)
    return float((model[2].weight.detach() - start)[:10].abs().max()), found[1] - found[0]


class Cancelling(Net):
    """Nothing is masked, but some gradients come out as exactly zero, as by chance they do in any large layer."""

    def __init__(self, how, optimizer):
        super().__init__(SMALL, optimizer)
        self.how, self.spare = how, nn.Parameter(torch.ones(64, dtype=torch.float64))

    def training_step(self, batch, batch_idx):
        slopes = torch.ones_like(self.spare)
        if self.how == "in the island's mean":
            slopes[:9] = (-1) ** self.global_rank
        return super().training_step(batch, batch_idx) + self.spare @ slopes

    def on_after_backward(self):
        if self.how == "here and there":
            self.spare.grad[self.global_step] = 0

    def configure_optimizers(self):
        return self.make_optimizer(self.parameters())


def bits_for_chance_zeros(how, strategy, optimizer):
    plain, chance = (fit(strategy, 12, Cancelling(each, optimizer)).strategy.bits_sent for each in (None, how))
    return chance - plain


def preset_against_arguments(make, arguments):
    preset = SVRGStrategy.from_preset("svrg_very_slow_link", local_checkpoints=False)
    by_hand = {"exchange": "twobit", "sync_every": 8, "overlap_steps": 2} | arguments
    return [flat(fit(strategy, 20, Net(SMALL, make))) for strategy in (preset, by_hand)]


class Apart(Net):
    """Each host's loss falls for ever in a direction of its own."""

    def __init__(self):
        super().__init__(lambda: (torch.manual_seed(0), nn.Linear(WIDTH, 64).double())[1])

    def training_step(self, batch, batch_idx):
        own = torch.randn(64, WIDTH, generator=torch.Generator().manual_seed(self.global_rank))
        return (self.net.weight * own).sum() + self.net(self.inputs(batch_idx)).sin().mean()


class Saves(Callback):
    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == 250:
            trainer.save_checkpoint("late.ckpt")


APART = {
    "preset": {"island_size": "node", "exchange": "twobit", "orthogonalize": "auto", "overlap_steps": 2},
    "floats": {},
    "corrected": {"exchange": "onebit", "correct_drift": True},
}


def pulled_apart(name):
    strategy = APART[name] | {"sync_every": 8}
    if name == "corrected":  # the correction cures so simple a pull, so the limit is set where nothing can meet it
        replicas._LEAST_AGREEMENT, replicas._FADED = 3, 0
    trainer, said = warned(lambda: fit(strategy, 300, Apart(), callbacks=[Saves()]))
    kept, told = warned(lambda: fit(strategy | {"keep_rounds": True}, 300, Apart()))
    resumed = fit(strategy, 300, Apart(), resume="late.ckpt")
    return said, told, trainer.strategy.bits_sent / kept.strategy.bits_sent, flat(trainer), flat(resumed)


def sizes_of_messages_after_the_rounds():
    """In bits, over more steps than lie between two looks for masks."""
    sent = []
    notes = At(dict.fromkeys(range(220, 400), lambda trainer: sent.append(trainer.strategy.bits_sent)))
    warned(lambda: fit({"exchange": "topk", "sync_every": 8}, 400, Apart(), callbacks=[notes]))
    return [after - before for before, after in itertools.pairwise(sent)]


def plain_loop_pulled_apart(**given):
    model, pull = nn.Linear(WIDTH, 64), torch.randn(64, WIDTH, generator=torch.Generator().manual_seed(join()))
    LocalSteps(model, optimizer := adamw(model.parameters()), **given)
    try:
        for _ in range(300):
            optimizer.zero_grad()
            (model.weight * pull).sum().backward()
            optimizer.step()
    except RuntimeError as error:
        return str(error)


def everything():
    join()
    cases = [(edit, step, overlap) for edit in EDITS for step, overlap in ((5, 0), (4, 2), (12, 2), (13, 0))]
    found = {case: plain_loop(*case) for case in cases} | {case: masked(*case) for case in MASKED}
    found["resumed"] = [plain_loop("reset", 5, 2, stop)[1] for stop in (None, 6, 9)]
    found["adamw"] = preset_against_arguments(adamw, {"orthogonalize": True, "outer_lr": 1.5, "outer_momentum": 0.5})
    found["eigensign"] = preset_against_arguments(functools.partial(EigenSign, lr=0.01), {"outer_momentum": 0.4})
    found["sgd"] = preset_against_arguments(functools.partial(torch.optim.SGD, lr=0.1), {})
    found["plain apart"] = plain_loop_pulled_apart(), plain_loop_pulled_apart(keep_rounds=True)
    found |= {name: pulled_apart(name) for name in APART}
    found["topk"] = sizes_of_messages_after_the_rounds()
    found["chance"] = [bits_for_chance_zeros("here and there", *WAYS[way]) for way in ("rounds", "vote")]
    return found | {"one rank": edited_on_one_rank(), "rows": frozen_rows_in_a_plain_loop()}


outcomes = once(lambda: on_hosts(2, 1, everything))


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize(("step", "overlap"), [(5, 0), (4, 2), (12, 2), (13, 0)])
def test_an_edit_between_steps_is_kept(edit, step, overlap):
    (edited, end), (other_edited, other_end) = (rank[edit, step, overlap] for rank in outcomes())
    assert torch.equal(end, other_end)
    torch.testing.assert_close(end, (edited + other_edited) / 2, rtol=0, atol=1e-12)


def test_an_edit_that_has_yet_to_be_told_survives_a_resume():
    whole, *resumed = outcomes()[0]["resumed"]
    assert all(torch.equal(whole, each) for each in resumed)


def test_an_edit_on_one_rank_neither_hangs_nor_is_scaled():
    first, second = (rank["one rank"] for rank in outcomes())
    assert torch.equal(first, second)
    assert first.mean() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("case", MASKED, ids=str)
def test_masked_weights_stay(case):
    (still, trained, weights), (*_, others) = (rank[case] for rank in outcomes())
    assert still == 0 < 0.01 < trained
    assert torch.equal(weights, others)


def test_zeros_in_changing_places_are_not_taken_for_a_mask():
    for in_rounds, in_votes in (rank["chance"] for rank in outcomes()):
        assert in_rounds == 0
        assert in_votes == 64  # the first vote cannot tell yet


def test_the_zeros_of_topk_are_not_taken_for_a_mask_once_the_rounds_are_over():
    sizes = outcomes()[0]["topk"]
    assert 0 < min(sizes) == max(sizes) < 64 * WIDTH  # a mask alone would take one bit a weight


def test_gradients_that_cancel_in_an_island_are_not_taken_for_a_mask():
    work = functools.partial(bits_for_chance_zeros, "in the island's mean", ROUNDS | {"island_size": 2}, UNDECAYED)
    assert on_hosts(2, 2, work) == [0] * 4


def test_rows_that_a_plain_loop_freezes_stay_and_clipping_is_not_taken_for_a_mask():
    for moved, bits in (rank["rows"] for rank in outcomes()):
        assert moved == 0
        assert bits == 3 * 63 * 64  # one for each of that layer's weights, in each round


@pytest.mark.parametrize("optimizer", ["adamw", "eigensign", "sgd"])
def test_the_very_slow_preset_takes_the_outer_step_that_suits(optimizer):
    assert torch.equal(*outcomes()[0][optimizer])


@pytest.mark.parametrize("name", APART)
def test_islands_that_pull_apart_go_over_to_a_message_at_every_step_and_resume_there(name):
    (said, told, traffic, weights, resumed), (*_, others, _) = (rank[name] for rank in outcomes())
    assert sum("at every step" in each for each in said) == sum("rounds go on" in each for each in told) == 1
    assert traffic > 2
    assert torch.equal(weights, others)
    assert gap(resumed, weights, 0) == 0


def test_a_plain_loop_whose_islands_pull_apart_stops_on_all_ranks_unless_told_to_go_on():
    for error, kept in (rank["plain apart"] for rank in outcomes()):
        assert "keep_rounds=True" in error
        assert kept is None
