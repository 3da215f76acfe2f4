"""EigenSign in one process: its rule, its state, and what it does with awkward gradients."""

import copy
import doctest
import functools
import io
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
import torch.distributed.checkpoint as dcp
from helpers.eigensign_oracle import Transcription, lengths
from helpers.oracle import Regression, assert_v, fit, loader, network
from torch import nn
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save
from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict, set_optimizer_state_dict

from signsvrg import EigenSign, SVRGCallback, VarianceReducer, hidden_matrices
from signsvrg.optim import eigenbasis, eigensign, hidden
from signsvrg.theory import signsgd_counterexample

SETTINGS = {"lr": 0.05, "momentum": 0.8, "refresh_every": 4, "weight_decay": 0.1, "seed": 3}


def matrix(*shape, dtype=torch.float64):
    return nn.Parameter(torch.randn(shape, dtype=dtype))


def bases(optimizer, parameter):
    return [torch.block_diag(*optimizer.state[parameter][f"{side}_basis"][0]).cpu() for side in ("left", "right")]


def train(optimizer, parameters, steps, scale=1.0):
    for step in steps:
        generator = torch.Generator().manual_seed(step)
        for parameter in parameters:
            parameter.grad = scale * torch.randn(parameter.shape, generator=generator, dtype=parameter.dtype).to(
                parameter.device
            )
        optimizer.step()


def layers(dtype=torch.float32):
    torch.manual_seed(0)
    parts = nn.Embedding(9, 6), nn.Linear(6, 6), nn.Linear(6, 6), nn.Conv2d(6, 8, 3), nn.LayerNorm(8), nn.Linear(8, 3)
    return nn.Sequential(*parts).to(dtype)


@pytest.mark.parametrize("backend", ["reference", "numba", "triton"])
@pytest.mark.parametrize("noise", [0, 0.5])
@pytest.mark.parametrize(
    "shape, max_side, blocks", [((6, 6), 1024, None), ((6, 12), 24, (6, 6)), ((12, 6), 16, (4, 6))]
)
def test_each_step_is_the_transcriptions(shape, max_side, blocks, noise, backend):
    pytest.importorskip("triton") if backend == "triton" else None
    device = "cuda" if backend == "triton" and torch.cuda.is_available() else "cpu"
    parameters = [nn.Parameter(matrix(*shape).to(device)) for _ in range(2)]
    optimizer = EigenSign(parameters, noise=noise, max_side=max_side, backend=backend, **SETTINGS)
    oracles = [
        Transcription(p.cpu(), noise=noise, number=i, blocks=blocks, **SETTINGS) for i, p in enumerate(parameters)
    ]
    for step in range(3 if backend == "triton" else 14):
        train(optimizer, parameters, [step])
        for oracle, parameter in zip(oracles, parameters, strict=True):
            oracle.step(parameter.grad.cpu(), bases(optimizer, parameter))
            torch.testing.assert_close(parameter.detach().cpu(), oracle.W, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    "shape, blocks",
    [((8, 192), (8, 18)), ((300, 50), (100, 50)), ((64, 64), (64, 64)), ((200, 1024), (200, 256))],
)
def test_a_narrow_matrix_has_short_blocks_on_its_longer_side(shape, blocks):
    weights = matrix(*shape)
    state = EigenSign([weights], 0.1).state[weights]
    assert (state["left_basis"].shape[-1], state["right_basis"].shape[-1]) == blocks


@pytest.mark.parametrize("maximize", [False, True])
def test_all_else_takes_pytorchs_adamw_step(maximize):
    ours, theirs = layers(), layers()
    ours[0].weight.data = ours[0].weight.data.repeat(1, 2)[:, ::2].copy_(theirs[0].weight.data)  # with gaps in memory
    train(EigenSign(ours, 0.05, weight_decay=0.1, maximize=maximize), list(ours.parameters()), range(7))
    adamw = torch.optim.AdamW(theirs.parameters(), 0.05, (0.9, 0.99), weight_decay=0.1, maximize=maximize)
    train(adamw, list(theirs.parameters()), range(7))
    alike = [name for name, p in ours.named_parameters() if torch.allclose(p, theirs.get_parameter(name), atol=1e-6)]
    assert {name for name, _ in ours.named_parameters()} - set(alike) == {"1.weight", "2.weight", "3.weight"}


def test_maximize_is_descent_on_the_negated_gradient():
    up, down = layers(), layers()
    train(EigenSign(up, 0.05, maximize=True), list(up.parameters()), range(7))
    train(EigenSign(down, 0.05), list(down.parameters()), range(7), scale=-1)
    torch.testing.assert_close(up.state_dict(), down.state_dict())


@pytest.mark.parametrize(
    "module, shape",
    [
        (lambda: nn.Conv2d(2, 6, 2).to(memory_format=torch.channels_last), (1, 6, 8)),
        (lambda: nn.Conv2d(4, 12, 2, groups=2), (2, 6, 8)),
        (lambda: nn.ParameterDict({"weight": torch.randn(3, 8, 8)}), (3, 8, 8)),
    ],
)
def test_convolutions_and_stacked_experts_move_as_their_matrices_do(module, shape):
    layer = module().double()
    apart = [nn.Parameter(each.clone()) for each in layer.weight.detach().reshape(shape)]
    together, alone = EigenSign(layer, rotate=lambda *_: True, **SETTINGS), EigenSign(apart, **SETTINGS)
    for step in range(9):
        train(together, [layer.weight], [step])
        for parameter, gradient in zip(apart, layer.weight.grad.reshape(shape), strict=True):
            parameter.grad = gradient
        alone.step()
    torch.testing.assert_close(layer.weight.reshape(shape), torch.stack(apart))


def test_sides_that_do_not_divide_into_blocks_move_as_if_padded_with_zeros():
    odd, even = matrix(3, 11), matrix(3, 12)
    even.data[:, :11] = odd.data
    short, padded = (EigenSign([each], max_side=16, **SETTINGS) for each in (odd, even))
    for step in range(9):
        train(short, [odd], [step])
        even.grad = nn.functional.pad(odd.grad, (0, 1))
        padded.step()
    torch.testing.assert_close(odd, even[:, :11])


def end_of_the_counterexample(noise):
    """The paper's one coordinate is a direction in the space of 3 × 4 matrices. Returns its late mean."""
    problem, weights, points = signsgd_counterexample(), nn.Parameter(torch.zeros(3, 4, dtype=torch.float64)), []
    direction = torch.outer(*(nn.functional.normalize(torch.randn(n, dtype=torch.float64), dim=0) for n in (3, 4)))
    optimizer = EigenSign([weights], 1.4, momentum=0, noise=noise, seed=0)
    for step, sample in enumerate(torch.randint(4, (1800, 1))):
        optimizer.param_groups[0]["lr"] = 1.4 * (1 - step / 1800)
        optimizer.zero_grad()
        x = (weights * direction).sum()[None]
        problem.loss(x, sample).backward()
        optimizer.step()
        points.append(x.item())
    return sum(points[1200:]) / 600, problem.minimizer.item()


def test_full_noise_converges_on_the_papers_counterexample_and_the_plain_sign_goes_uphill():
    noisy, minimizer = end_of_the_counterexample(noise=1)
    assert noisy == pytest.approx(minimizer, abs=0.05)
    assert end_of_the_counterexample(noise=0)[0] == pytest.approx(2, abs=0.05)


def test_a_steps_basis_and_amplitude_do_not_depend_on_its_gradient():
    """So the mean of the step over the noise is linear in the gradient, also in a step that renews the bases."""
    weights = matrix(3, 3)
    optimizer = EigenSign([weights], 1 / 0.3, momentum=0, noise=1, refresh_every=7, backend="reference")
    train(optimizer, [weights], range(6))
    (left, right), peak = bases(optimizer, weights), optimizer.state[weights]["peak"][0]
    gradient, steps = left @ (peak * (2 * torch.rand(3, 3) - 1)) @ right.T, []
    for seed in range(400):
        twin = copy.deepcopy(optimizer)
        (moved,), twin._seed = twin.param_groups[0]["params"], seed
        moved.grad = gradient.clone()
        twin.step()
        steps.append((weights - moved).detach())
    state = optimizer.state[weights]
    rows, columns = (
        lengths(state[f"{side}_covariance"][0, 0], torch.eye(n).double()) for side, n in (("left", 3), ("right", 3))
    )
    expected = rows @ ((left.T @ gradient @ right) / peak) @ columns
    torch.testing.assert_close(left.T @ torch.stack(steps).mean(dim=0) @ right, expected, rtol=0, atol=0.15)


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize("scale", [2.0**-90, 2.0**100])
def test_the_gradients_scale_does_not_matter(scale, noise):
    plain, scaled = (torch.manual_seed(0) and matrix(6, 8, dtype=torch.float32) for _ in range(2))
    for parameter, factor in ((plain, 1), (scaled, scale)):
        train(EigenSign([parameter], noise=noise, **SETTINGS), [parameter], range(12), factor)
    assert torch.equal(plain, scaled)


def test_one_huge_gradient_leaves_every_step_short_and_the_state_finite():
    model = layers()
    optimizer, parameters = EigenSign(model, 0.01), list(model.parameters())
    for step in range(14):
        before = [parameter.detach().clone() for parameter in parameters]
        train(optimizer, parameters, [step], 1e30 if step == 7 else 1)
        assert all(0 < (p - old).square().mean().sqrt() < 0.015 for p, old in zip(parameters, before, strict=True))
    assert all(value.isfinite().all() for state in optimizer.state.values() for value in state.values())


@pytest.mark.parametrize("noise", [0, 1])
def test_an_expert_without_a_gradient_stands_still(noise):
    experts = matrix(2, 8, 8, dtype=torch.float32)
    optimizer = EigenSign([experts], 0.1, noise=noise)
    train(optimizer, [experts], range(7))
    before = experts.detach().clone()
    for _ in range(30):
        experts.grad[0] = 0
        optimizer.step()
    assert torch.equal(experts[0], before[0])
    assert (experts[1] != before[1]).all()


@pytest.mark.parametrize("noise", [0, 1])
def test_a_low_rank_gradient_moves_nothing_outside_its_subspace(noise):
    weights, (left, right) = (
        matrix(24, 24, dtype=torch.float32),
        (torch.linalg.qr(torch.randn(n, 3)).Q for n in (24, 24)),
    )
    optimizer = EigenSign([weights], 0.1, noise=noise)
    for step in range(40):
        if step == 1:  # the first step knows no basis
            start = weights.detach().clone()
        weights.grad = left @ torch.randn(3, 3) @ right.T
        optimizer.step()
    moved = weights.detach() - start
    assert (moved - left @ left.T @ moved @ right @ right.T).norm() < 0.01 * moved.norm()


@pytest.mark.parametrize("fault", ["raises", "returns NaN"])
def test_a_failed_decomposition_keeps_its_old_basis_and_spoils_no_other(fault, monkeypatch):
    parameters, solve = [matrix(5, 7), matrix(5, 7)], torch.linalg.eigh
    optimizer = EigenSign(parameters, **SETTINGS)
    train(optimizer, parameters, range(7))
    before, doomed = [bases(optimizer, each) for each in parameters], optimizer.state[parameters[0]]["left_covariance"]

    def eigh(matrices):
        values, vectors = solve(matrices)
        fails = [each.shape == doomed[0, 0].shape and torch.equal(each, doomed[0, 0]) for each in matrices]
        if any(fails) and fault == "raises":
            raise torch.linalg.LinAlgError("failed to converge")
        return values, vectors.masked_fill(torch.tensor(fails)[:, None, None], torch.nan)

    monkeypatch.setattr(torch.linalg, "eigh", eigh)
    train(optimizer, parameters, [7])
    after = [bases(optimizer, each) for each in parameters]
    assert list(map(torch.equal, [*before[0], *before[1]], [*after[0], *after[1]])) == [True, False, False, False]
    train(optimizer, parameters, [8])
    assert all(parameter.isfinite().all() for parameter in parameters)


@pytest.mark.parametrize(
    "kind, version, is_slow",
    [("cuda", "2.11.0+cu128", True), ("cuda", "2.12.0", False), ("cuda", "3.0.0", False), ("cpu", "2.11.0", False)],
)
def test_only_cuda_before_pytorch_2_12_does_without_eigh(kind, version, is_slow, monkeypatch):
    monkeypatch.setattr(torch, "__version__", type(torch.__version__)(version))
    assert eigenbasis.eigh_takes_turns(SimpleNamespace(type=kind)) == is_slow


def test_the_steps_by_cholesky_factors_are_those_of_the_qr_algorithm():
    gradients = matrix(5, 40, 90).detach() * torch.rand(5, 40, 1)
    covariances = gradients @ gradients.mT
    values, vectors = eigenbasis.decompose_roughly(covariances)
    for covariance, own_values, own_vectors in zip(covariances, values, vectors, strict=True):
        basis, shift = torch.eye(40).double(), 1e-6 * covariance.trace() * torch.eye(40)
        basis = basis[:, covariance.diag().argsort(descending=True)]
        for _ in range(3):
            basis = torch.linalg.qr((covariance + shift) @ basis).Q
        torch.testing.assert_close((basis.T @ own_vectors).abs(), torch.eye(40).double(), rtol=0, atol=1e-6)
        torch.testing.assert_close(own_values, (basis.T @ covariance @ basis).diag(), rtol=1e-5, atol=0)


@pytest.mark.parametrize("scale", [0, 1e-30, 1, 1e30])
@pytest.mark.parametrize("rank", [1, 7, 64])
def test_qr_steps_give_an_orthogonal_basis_at_any_rank_and_scale(rank, scale):
    gradients = torch.randn(6, 64, rank)
    gradients[:3, 50:] = 0  # as padding is
    values, vectors = eigenbasis.decompose_roughly(scale * (gradients @ gradients.mT))
    torch.testing.assert_close(vectors.mT @ vectors, torch.eye(64).expand(6, -1, -1), rtol=0, atol=1e-4)
    torch.testing.assert_close(values.sum(dim=1), scale * gradients.square().sum(dim=(1, 2)), rtol=1e-4, atol=0)


def test_where_eigh_takes_turns_it_gets_no_large_block_and_a_low_rank_gradient_keeps_its_subspace(monkeypatch):
    monkeypatch.setattr(eigenbasis, "eigh_takes_turns", lambda device: True)
    weights, (left, right) = (
        matrix(32, 48, dtype=torch.float32),
        (torch.linalg.qr(torch.randn(n, 3)).Q for n in (32, 48)),
    )
    optimizer = EigenSign([weights], 0.1)
    with mock.patch("torch.linalg.eigh", wraps=torch.linalg.eigh) as eigh:
        for step in range(40):
            if step == 1:
                start = weights.detach().clone()
            weights.grad = left @ torch.randn(3, 3) @ right.T
            optimizer.step()
    assert {call.args[0].shape[-1] for call in eigh.call_args_list} == {32}
    moved = weights.detach() - start
    assert (moved - left @ left.T @ moved @ right @ right.T).norm() < 0.01 * moved.norm()


def test_a_basis_that_rounding_has_bent_becomes_orthogonal_again():
    weights = matrix(6, 6, dtype=torch.float32)
    optimizer = EigenSign([weights], 0.1)
    optimizer.state[weights]["left_basis"].add_(0.003 * torch.randn(6, 6))  # as a product in TF32 would
    train(optimizer, [weights], range(3))
    left, _ = bases(optimizer, weights)
    torch.testing.assert_close(left.T @ left, torch.eye(6), rtol=0, atol=1e-6)


@pytest.mark.parametrize("name", ["2.weight", "5.bias"])
@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_a_non_finite_gradient_is_named_and_changes_nothing(name, value):
    model = layers()
    optimizer = EigenSign(model, 0.1)
    train(optimizer, list(model.parameters()), range(6))
    before = copy.deepcopy((model.state_dict(), optimizer.state_dict()["state"]))
    model.get_parameter(name).grad.view(-1)[1] = value
    with pytest.raises(FloatingPointError, match=f"At step 6 the gradient is NaN or infinite in: {name}"):
        optimizer.step()
    torch.testing.assert_close((model.state_dict(), optimizer.state_dict()["state"]), before, rtol=0, atol=0)


def test_frozen_and_unused_parameters_stay_and_do_not_disturb_the_others():
    whole, partial = layers(torch.float64), layers(torch.float64)
    start = copy.deepcopy(partial.state_dict())
    partial[1].requires_grad_(False)
    optimizers = [EigenSign(model, noise=0.5, **SETTINGS) for model in (whole, partial)]
    assert not optimizers[1].state[partial[1].weight]
    for step in range(12):
        train(optimizers[0], list(whole.parameters()), [step])
        for name in ("1.weight", "2.weight", "0.weight"):
            partial.get_parameter(name).grad = whole.get_parameter(name).grad
        optimizers[1].step()
    for name, value in partial.state_dict().items():
        torch.testing.assert_close(value, (whole.state_dict() if name in ("0.weight", "2.weight") else start)[name])
    partial[1].requires_grad_(True)
    optimizers[1].step()
    assert (partial[1].weight != start["1.weight"]).all()


def through_a_file(model, optimizer, twin, fresh):
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))


def through_distributed_checkpoint(model, optimizer, twin, fresh):
    dcp.save(get_optimizer_state_dict(model, optimizer), checkpoint_id="saved", no_dist=True)
    dcp.load(state := get_optimizer_state_dict(twin, fresh), checkpoint_id="saved", no_dist=True)
    set_optimizer_state_dict(twin, fresh, state)


def test_a_distributed_checkpoint_of_another_layout_opens_as_the_changelog_says():
    model, twin = layers(), layers()
    optimizer, fresh = EigenSign(model, rotate="all", max_side=8), EigenSign(twin)
    train(optimizer, list(model.parameters()), range(3))
    twin.load_state_dict(model.state_dict())
    dcp.save(get_optimizer_state_dict(model, optimizer), checkpoint_id="saved", no_dist=True)
    dcp_to_torch_save("saved", "saved.pt")
    set_optimizer_state_dict(twin, fresh, torch.load("saved.pt"))
    for each, stepper in ((model, optimizer), (twin, fresh)):
        train(stepper, list(each.parameters()), range(3, 12))
    torch.testing.assert_close(twin.state_dict(), model.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("carry", [through_a_file, through_distributed_checkpoint])
@pytest.mark.parametrize("stop", [3, 8, 9])
def test_a_resume_is_exact(carry, stop):
    model, twin = layers(), layers()
    optimizer = EigenSign(model, noise=0.5, eps=0.1, rotate=lambda name, _: name[0] in "123", **SETTINGS)
    train(optimizer, list(model.parameters()), range(stop))
    twin.load_state_dict(model.state_dict())
    carry(model, optimizer, twin, fresh := EigenSign(twin, noise=0.5, **SETTINGS | {"seed": 9}))
    for each, stepper in ((model, optimizer), (twin, fresh)):
        train(stepper, list(each.parameters()), range(stop, 14))
    torch.testing.assert_close(twin.state_dict(), model.state_dict(), rtol=0, atol=0)


def test_a_loaded_state_keeps_its_choice_of_matrices_and_a_foreign_one_is_refused():
    optimizer = EigenSign(layers(), 0.1)
    optimizer.load_state_dict(EigenSign(layers(), 0.1, rotate={"5.weight": (1, 3, 8)}).state_dict())
    assert optimizer.rotated == {"5.weight": (1, 3, 8)}
    with pytest.raises(ValueError, match="format_version"):
        optimizer.load_state_dict(torch.optim.AdamW(layers().parameters()).state_dict())


def test_the_ways_to_say_what_is_rotated():
    model = layers()
    named, guess = list(model.named_parameters()), hidden_matrices(model)
    assert (
        EigenSign(model, 0.1).rotated == guess == {"1.weight": (1, 6, 6), "2.weight": (1, 6, 6), "3.weight": (1, 8, 54)}
    )
    assert EigenSign(named).rotated == EigenSign(params=model.parameters()).rotated == guess
    assert (
        len(EigenSign(model, rotate="all").rotated) == len(EigenSign([matrix(*p.shape) for _, p in named]).rotated) == 5
    )
    assert EigenSign(model, 0.1, rotate=False).rotated == {}
    assert list(EigenSign(model, 0.1, rotate=lambda name, _: name < "2").rotated) == ["0.weight", "1.weight"]
    assert EigenSign(model, 0.1, rotate={"1.weight": (3, 2, 6)}).rotated == {"1.weight": (3, 2, 6)}
    groups = [{"params": named[:5], "rotate": False}, {"params": named[5:-2]}]
    optimizer = EigenSign(groups, 0.1, rotate=lambda *_: True)
    optimizer.add_param_group({"params": named[-2:], "rotate": True})
    assert list(optimizer.rotated) == ["3.weight", "5.weight"]


def test_a_lazy_layer_and_a_later_change_of_precision_are_followed():
    model = nn.Sequential(nn.LazyLinear(5), nn.Linear(5, 5), nn.Linear(5, 2))
    optimizer = EigenSign(model, 0.1)
    model(torch.randn(3, 4))
    model.double()(torch.randn(3, 4).double()).sum().backward()
    optimizer.step()
    assert list(optimizer.rotated) == ["0.weight", "1.weight"]
    assert optimizer.state[model[1].weight]["left_basis"].dtype is torch.float64


def test_schedulers_set_the_length_of_a_step_and_autocast_does_not_reach_it():
    weights, twin = (torch.manual_seed(0) and matrix(8, 8, dtype=torch.float32) for _ in range(2))
    optimizers = [EigenSign([each], 0.1) for each in (weights, twin)]
    schedulers = [torch.optim.lr_scheduler.OneCycleLR(each, 0.1, total_steps=9) for each in optimizers]
    for step in range(8):
        before, lr = weights.detach().clone(), schedulers[0].get_last_lr()[0]
        train(optimizers[0], [weights], [step])
        with torch.autocast("cpu"):
            train(optimizers[1], [twin], [step])
        assert (weights - before).square().mean().sqrt().item() == pytest.approx(0.3 * lr, rel=0.02)
        for scheduler in schedulers:
            scheduler.step()
    assert torch.equal(weights, twin)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"noise": -1}, "Invalid noise"),
        ({"momentum": 1}, "Invalid momentum"),
        ({"refresh_every": 0}, "Invalid refresh_every"),
        ({"max_side": 2.5}, "Invalid max_side"),
        ({"adam_betas": (0.9,)}, "Invalid adam_betas"),
        ({"adam_betas": (0.9, 1)}, "Invalid adam_betas"),
        ({"rotate": "hidden"}, "Invalid rotate"),
        ({"eps": -1}, "Invalid eps"),
        ({"rotate": {"weight": (1, 6, 6)}}, "no parameter called 'weight'"),
        ({"rotate": {"1.weight": (6, 6)}}, r"Give \(matrices, rows, columns\)"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        EigenSign(layers(), 0.1, **options)


def test_half_precision_weights_and_sparse_gradients_are_refused():
    with pytest.raises(ValueError, match="bf16-mixed"):
        EigenSign(layers(torch.bfloat16), 0.1)
    table = nn.Embedding(5, 3, sparse=True)
    table(torch.tensor([1])).sum().backward()
    with pytest.raises(RuntimeError, match="weight has a sparse gradient"):
        EigenSign(table, 0.1).step()


def test_under_the_callback_it_steps_on_v():
    net = network(nn.Tanh(), nn.Linear(6, 6)).double()
    start, make = copy.deepcopy(net), functools.partial(EigenSign, lr=0.05)
    module = Regression(net, make)
    steps = fit(module, loader(), SVRGCallback(3, 0.5), precision="64-true")
    assert_v(net, steps, alpha=0.5)
    alone = make(start.parameters())
    for step in steps:
        for name, parameter in start.named_parameters():
            parameter.grad = step["v"][name]
        alone.step()
    torch.testing.assert_close(net.state_dict(), start.state_dict(), rtol=0, atol=0)


def test_the_reducer_gives_it_a_sampled_snapshot_every_twenty_steps():
    model, batches = nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 1)), list(torch.randn(100, 2, 4))
    optimizer = EigenSign(model, 0.01)
    reducer = VarianceReducer(
        model, optimizer, lambda batch: model(batch).square().mean(), batches, store_gradients=False
    )
    for batch in batches[:21]:
        reducer.backward(batch)
        optimizer.step()
    assert (reducer.snapshots, reducer.gradient_evaluations) == (2, 2 * (2 * 21 + 2 * 32))


@pytest.mark.parametrize("noise", [0, 1])
def test_its_state_on_gpt2_is_at_most_one_and_a_half_times_adamws(noise):
    from transformers import GPT2Config, GPT2LMHeadModel

    with torch.device("meta"):
        model = GPT2LMHeadModel(GPT2Config())
    optimizer = EigenSign(model, 0.1, noise=noise)
    states = [optimizer._state_of(parameter, optimizer.param_groups[0]) for parameter in model.parameters()]
    assert len(optimizer.rotated) == 48
    assert 1 < sum(value.numel() for state in states for value in state.values()) / (2 * model.num_parameters()) <= 1.5


@pytest.mark.parametrize("module", [eigensign, hidden])
def test_the_examples_in_the_docstrings(module):
    outcome = doctest.testmod(module)
    assert outcome.attempted
    assert not outcome.failed
