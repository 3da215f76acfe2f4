"""The extra passes are the user's own backward pass: its hooks, its `backward`, and what its transfer hooks learn."""

import functools
import io
import re

import pytest
import torch
from helpers.oracle import DATA, INDEX, PERIOD, Regression, X, Y, assert_v, fit, gradient, loader, network
from helpers.processes import on_ranks
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import RichProgressBar
from torch import nn
from torch.utils.data import DataLoader

from signsvrg import AdaptiveSignSVRG, SVRGCallback, VarianceReducer, in_extra_pass

STRICT = functools.partial(SVRGCallback, every_n_steps=PERIOD, coefficient=1, on_mismatch="error")
IN_ORDER = functools.partial(loader, shuffle=False)
MASK = torch.arange(4) % 2


def assert_v_of(prepare, steps, window=1, snapshot_at=lambda t: t - t % PERIOD):
    """Holds each step's v to that of the gradient which a prepared copy of the network gives under plain autograd."""

    def plain(state, batch):
        (net := network()).load_state_dict(state)
        forward = prepare(net) or net
        ((forward(X[batch])[:, 0] - Y[batch]).square().mean() / window).backward()
        return {name: parameter.grad for name, parameter in net.named_parameters()}

    for t, step in enumerate(steps):
        snapshot = steps[snapshot_at(t)]["state"]
        parts = [(plain(snapshot, batch), len(batch) / len(INDEX)) for batch in INDEX.split(5)]
        for name, found in step["v"].items():
            mu = sum(share * part[name] for part, share in parts)
            expected = sum(plain(step["state"], b)[name] - plain(snapshot, b)[name] + mu for b in step["batches"])
            torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-5)
    assert len(steps) > PERIOD


def penalty(net):
    net[0].weight.register_hook(lambda g: g + 0.5 * net[0].weight.detach())


def clamp(net):
    net[0].weight.register_hook(lambda g: g.clamp(-0.02, 0.1))


def mask_through_data(net):
    def hook(g):
        g.data.mul_(MASK)

    net[0].weight.register_hook(hook)


def guided_module(net):
    net[1].register_full_backward_hook(lambda _, inputs, __: (inputs[0].relu(),))


def clipped_activation(net):
    net[0].register_forward_hook(lambda _, __, output: output.register_hook(lambda g: g.clamp(max=0.01)) and None)


@pytest.mark.parametrize("window", [1, 2])
@pytest.mark.parametrize("prepare", [penalty, clamp, mask_through_data, guided_module, clipped_activation])
def test_a_hook_that_changes_gradients_is_part_of_g_and_of_mu(prepare, window):
    prepare(net := network())
    assert_v_of(prepare, fit(Regression(net), IN_ORDER(), STRICT(), accumulate_grad_batches=window), window)


@pytest.mark.parametrize("guarded", [False, True])
def test_hooks_that_watch_see_each_real_gradient_once_also_after_a_resume(guarded):
    def watched(**options):
        net, seen, outputs = network(), [], []
        net[0].weight.register_hook(lambda g: None if guarded and in_extra_pass() else seen.append(g.clone()))
        net[2].register_full_backward_hook(lambda _, __, g: outputs.append(g))
        steps = fit(module := Regression(net), IN_ORDER(), STRICT(), **options)
        module.trainer.save_checkpoint("watched.ckpt")
        expected = [gradient(network(), step["state"], step["batches"][0])["0.weight"].float() for step in steps]
        torch.testing.assert_close(seen, expected)
        assert len(outputs) == len(steps)
        return steps

    assert_v(network(), [*watched(), *watched(max_epochs=3, fit_options={"ckpt_path": "watched.ckpt"})])


def watched_by_wandb():
    import wandb

    rows, module = [], Regression()
    with wandb.init(mode="offline") as run:
        run.watch(module.net, log="all", log_freq=1)
        run._log = lambda data, **_: rows.extend(data)
        steps = fit(module, loader(), STRICT())
    return len(steps), rows.count("gradients/0.weight"), rows.count("parameters/0.weight")


def test_wandb_watch_logs_once_a_step():
    assert on_ranks(1, watched_by_wandb) == [(10, 10, 10)]


def test_a_hook_that_comes_or_goes_in_mid_run_gets_a_snapshot():
    class Masked(Regression):
        def on_train_batch_start(self, *_):
            if self.global_step == 1:
                self.handle = self.net[0].weight.register_hook(lambda g: g * MASK)
            if self.global_step == 6:
                self.handle.remove()

    steps = fit(Masked(), IN_ORDER(), callback := SVRGCallback(99, 1, on_mismatch="error"))
    assert callback.metrics()["snapshots"] == 3
    assert_v_of(mask_through_data, steps[2:6], snapshot_at=lambda _: 0)
    assert_v(network(), steps[6:], snapshot_at=lambda _: 0)


def test_a_hook_that_each_step_registers_and_removes_acts_once():
    class Doubled(Regression):
        def training_step(self, batch, batch_idx):
            self.handles = [self.net[0].weight.register_hook(lambda g: 2 * g)]
            return self.loss(*batch)

        def on_after_backward(self):
            self.handles.pop().remove()

    steps = fit(Doubled(), IN_ORDER(), STRICT())
    assert_v_of(lambda net: net[0].weight.register_hook(lambda g: 2 * g) and None, steps)


def halve(parameter):
    parameter.grad.mul_(0.5)


class OwnBackward(Regression):
    def backward(self, loss):
        (4 * loss).backward(retain_graph=True)
        for parameter in self.parameters():
            parameter.grad = parameter.grad / 8


class AccumulationHooks(Regression):
    def on_fit_start(self):
        for parameter in self.parameters():
            parameter.register_post_accumulate_grad_hook(halve)


class FirstRankWatches(Regression):
    def training_step(self, batch, batch_idx):
        assert self.trainer.strategy.reduce(torch.tensor(1.0 * in_extra_pass())) == in_extra_pass()  # ranks are in step
        return self.loss(*batch)

    def on_fit_start(self):
        if self.global_rank == 0:
            self.net[0].weight.register_post_accumulate_grad_hook(lambda _: None)
            self.net[0].weight.register_hook(lambda _: None)


def doubled_v(kind, ranks):
    steps = fit(kind(), loader(), STRICT(), **{"devices": 2, "strategy": "ddp"} if ranks == 2 else {})
    factor = 1 if kind is FirstRankWatches else 2
    return [step | {"v": {name: factor * v for name, v in step["v"].items()}} for step in steps]


def edits_on_two_ranks():
    return [doubled_v(kind, 2) for kind in (OwnBackward, AccumulationHooks, FirstRankWatches)]


def test_what_edits_the_accumulated_gradient_edits_v_once():
    for kind in (OwnBackward, AccumulationHooks):
        assert_v(network(), doubled_v(kind, 1))
    for ranks in zip(*on_ranks(2, edits_on_two_ranks), strict=True):
        assert_v(network(), *ranks)


def test_a_backward_that_assigns_gradients_itself_is_refused():
    class Assigns(Regression):
        def backward(self, loss):
            for parameter, found in zip(self.parameters(), torch.autograd.grad(loss, self.parameters()), strict=True):
                parameter.grad = found

    with pytest.raises(ValueError, match=r"backward\(\) assigns .grad"):
        fit(Assigns(), loader())


class FrontEnd(Regression):
    """Its first layer is applied while the batch is transferred."""

    def front(self, batch):
        batch[0] = self.net[0](batch[0].mul_(2)) - self.net[0](batch[0] / 2) + self.net[0].bias
        return batch

    def loss(self, hidden, y, index):
        self.seen += [] if in_extra_pass() else [index.tolist()]
        return (self.net[1:](hidden)[:, 0] - y).square().mean()


class Before(FrontEnd):
    def on_before_batch_transfer(self, batch, index):
        return self.front(batch)


class After(FrontEnd):
    def on_after_batch_transfer(self, batch, index):
        return self.front(batch)


@pytest.mark.parametrize("kind", [Before, After])
def test_a_front_end_in_a_transfer_hook_is_evaluated_at_the_snapshot(kind):
    assert_v(network(), fit(kind(), loader(), STRICT()))


def test_a_front_end_draws_the_same_random_numbers_in_both_passes():
    class Noisy(After):
        def front(self, batch):
            return super().front([batch[0] + torch.randn_like(batch[0]), *batch[1:]])

    # The callback compares the passes at each snapshot. With a coefficient of 0, the run must be the plain one.
    assert len(fit(Noisy(), IN_ORDER(), STRICT())) == 10
    ends = [fit(Noisy(), IN_ORDER(), callback)[-1]["state"] for callback in (STRICT(coefficient=0), Callback())]
    torch.testing.assert_close(*ends)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_targets_that_the_model_makes_in_a_transfer_hook_come_from_the_snapshot(mode):
    class SelfTaught(Regression):
        def on_after_batch_transfer(self, batch, index):
            with mode():
                return batch[0], batch[1] + 0.5 * self.net(batch[0])[:, 0], batch[2]

    assert_v_of(lambda net: lambda x: net(x) - 0.5 * net(x).detach(), fit(SelfTaught(), IN_ORDER(), STRICT()))


def test_inference_tensors_in_the_data_and_in_an_attribute():
    with torch.inference_mode():
        batches, zero = [[part.clone() for part in batch] for batch in IN_ORDER()], torch.zeros(())

    class Cloning(Regression):
        def loss(self, x, y, index):
            return super().loss(x + self.zero, y, index)

    (module := Cloning()).zero = zero
    assert_v(network(), fit(module, DataLoader(batches, None), STRICT()))


def test_the_reducer_refuses_a_batch_that_trained_parameters_have_made():
    net, outside = network(), torch.ones(4, requires_grad=True)
    reducer = VarianceReducer(net, torch.optim.SGD(net.parameters()), lambda x: net(x).mean(), [X], progress_bar=False)
    assert reducer.backward(X * outside) is not None
    with pytest.raises(ValueError, match="inside loss_fn"):
        reducer.backward({"x": (X + net[0].weight[0]).tanh()})


class Routed(nn.Module):
    """Each sample has an expert of its own, so most go unused in any step. The last is not in the optimizer."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.experts = nn.ModuleList(nn.Linear(4, 1) for _ in X)

    def forward(self, inputs):
        return torch.stack([self.experts[int((X - x).norm(dim=1).argmin())](x) for x in inputs])


def routed_on_two_ranks():
    found = []
    for options in ({}, {"accumulate_grad_batches": 2}):
        module = Regression(Routed(), lambda parameters: torch.optim.SGD(list(parameters)[:-2], 0.1))
        steps = fit(
            module, loader(batch_size=2), STRICT(), devices=2, strategy="ddp_find_unused_parameters_true", **options
        )
        found.append(steps)
    return found


def test_experts_that_only_an_extra_pass_has_used_do_not_mislead_ddp():
    for window, ranks in enumerate(zip(*on_ranks(2, routed_on_two_ranks), strict=True), 1):
        assert_v(Routed(), *ranks, window=window, ignored=("experts.22.weight", "experts.22.bias"))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_mu_of_half_precision_weights_is_summed_in_full_precision(dtype):
    """1,000 gradients of 100 each: in bfloat16 their sum stalls, and in float16 it and the norm overflow."""
    model = nn.ParameterDict({"x": torch.zeros(1024, dtype=dtype)})
    batches, optimizer = [torch.full((1,), 100.0, dtype=dtype)] * 1000, torch.optim.SGD(model.parameters())
    reducer = VarianceReducer(model, optimizer, lambda c: (c * model.x).sum(), batches, progress_bar=False)
    reducer.backward(batches[0])
    assert model.x.grad.tolist() == [100] * 1024
    assert reducer.state_dict()["snapshot"]["gradient_norms"]["grad_norm_l1"] == pytest.approx(102_400)


def test_rich_shows_the_full_pass_as_a_row_of_its_own_display(capsys):
    screen = io.StringIO()
    bar = RichProgressBar(console_kwargs={"file": screen, "force_terminal": True, "width": 100})
    fit(Regression(), DataLoader(DATA, 5), callbacks=[bar], enable_progress_bar=True)
    assert re.search("Snapshot 1.*Snapshot 4", screen.getvalue(), re.DOTALL)
    assert "Snapshot" not in capsys.readouterr().out


def test_a_sign_optimizer_that_holds_another_optimizer_still_gets_its_snapshots():
    class WithHelper(AdaptiveSignSVRG):
        def __init__(self, parameters):
            super().__init__(parameters, 0.01, seed=0)
            self.helper = torch.optim.SGD([torch.zeros(1)])

    plain = functools.partial(AdaptiveSignSVRG, lr=0.01, seed=0)
    ends = [fit(Regression(optimizer=kind), IN_ORDER(), SVRGCallback())[-1] for kind in (WithHelper, plain)]
    torch.testing.assert_close(*(end["state"] for end in ends), rtol=0, atol=0)
