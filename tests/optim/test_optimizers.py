import copy
import io
import math
import subprocess
import sys

import numpy as np
import pytest
import torch
from helpers.optimizer_runs import MAKERS, Run, vector

from signsvrg import EFSignSGD, SignSGD, SignSGDPlus, SignSVRG


def test_signum_with_weight_decay_and_a_scheduler():
    x, m = np.random.default_rng(0).normal(size=20), 0
    parameter = vector(x)
    optimizer = SignSGD([parameter], 0.1, momentum=0.8, weight_decay=0.3)
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)
    for t, g in enumerate(np.random.default_rng(1).normal(size=(6, 20))):
        parameter.grad = torch.tensor(g)
        optimizer.step()
        scheduler.step()
        m, lr = 0.8 * m + 0.2 * g, 0.1 * 0.5**t
        x = x - lr * 0.3 * x - lr * np.sign(m)
    np.testing.assert_allclose(parameter.detach(), x, atol=1e-14)


def test_error_feedback():
    x, e = np.zeros(20), 0
    parameter = vector(x)
    optimizer = EFSignSGD([parameter], 0.1)
    for g in np.random.default_rng(1).normal(size=(9, 20)) * (np.arange(20) > 0):
        parameter.grad = torch.tensor(g)
        optimizer.step()
        p = 0.1 * g + e
        delta = np.abs(p).sum() / 20 * np.sign(p)
        x, e = x - delta, p - delta
    np.testing.assert_allclose(parameter.detach(), x, atol=1e-14)
    assert parameter[0] == 0


def test_closure_is_run_and_its_loss_returned():
    parameter = vector([1.0, -1.0, 0.0])

    def closure():
        loss = parameter.square().sum()
        loss.backward()
        return loss

    assert SignSGD([parameter], 0.25).step(closure) == 2
    assert parameter.tolist() == [0.75, -0.75, 0]


@pytest.mark.parametrize("name", MAKERS)
@pytest.mark.parametrize("stop", [1, 4, 5, 10])
@pytest.mark.parametrize("order", [1, -1])
def test_state_dicts_resume_exactly_in_either_order(name, stop, order):
    whole, first, second = Run(name, seed=1), Run(name, seed=1), Run(name, seed=2)
    whole.train(range(25))
    first.train(range(stop))
    for part in ("model", "optimizer", "reducer")[::order]:
        stored = io.BytesIO()
        torch.save(getattr(first, part).state_dict(), stored)
        getattr(second, part).load_state_dict(torch.load(io.BytesIO(stored.getvalue()), weights_only=True))
    second.train(range(stop, 25))
    assert torch.equal(whole.model.weight, second.model.weight)
    assert whole.reducer.gradient_evaluations == second.reducer.gradient_evaluations


def test_deep_copy_goes_on_alike():
    parameter = vector([0.0] * 64)
    parameter.grad = torch.zeros_like(parameter)
    optimizer = MAKERS["plus"]([parameter])
    optimizer.step()
    twin = copy.deepcopy(optimizer)
    (twin_parameter,) = twin.param_groups[0]["params"]
    twin_parameter.grad = torch.zeros_like(parameter)
    optimizer.step()
    twin.step()
    assert torch.equal(parameter, twin_parameter)


def test_foreign_and_future_states_are_refused():
    optimizer = MAKERS["signsvrg"]([vector([1.0])])
    with pytest.raises(ValueError, match="no format_version"):
        optimizer.load_state_dict(torch.optim.SGD([vector([1.0])]).state_dict())
    with pytest.raises(ValueError, match="another optimizer's"):
        optimizer.load_state_dict(MAKERS["signsgd"]([vector([1.0])]).state_dict())
    with pytest.raises(ValueError, match="Upgrade signsvrg"):
        optimizer.load_state_dict(optimizer.state_dict() | {"signsvrg": {"format_version": 99}})


@pytest.mark.parametrize("name", MAKERS)
@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_non_finite_gradient_stops_with_step_and_name(name, value):
    run = Run(name, seed=0)
    run.train(range(2))
    run.reducer.backward(run.batches[0])
    run.model.bias.grad[1], before = value, run.model.bias[1].item()
    with pytest.raises(FloatingPointError, match=r"step 2 .*: bias"):
        run.optimizer.step()
    assert run.model.bias[1] == before


def test_signsvrg_needs_the_reducer_at_every_step():
    run = Run("signsvrg", seed=0)
    for _ in range(2):
        run.loss(run.batches[0]).backward()
        with pytest.raises(RuntimeError, match=r"SVRGCallback.*VarianceReducer"):
            run.optimizer.step()
        run.train(range(1))


@pytest.mark.parametrize(
    ("optimizer", "options", "message"),
    [
        (SignSVRG, {"lr": -1}, "lr: -1"),
        (SignSVRG, {"lr": math.nan}, "lr: nan"),
        (SignSVRG, {"lr": "1e-3"}, "lr: '1e-3'"),
        (SignSVRG, {"variant": 3}, "Use 1 or 2"),
        (SignSVRG, {"q": 0.5}, "at least 1"),
        (SignSVRG, {"period": 0.5}, "period: 0.5"),
        (SignSVRG, {"lipschitz": "automatic"}, "'auto'"),
        (SignSVRG, {"lipschitz": -1}, "lipschitz"),
        (SignSVRG, {"radius": 0.29}, "shorter than one step"),
        (SignSVRG, {"violation_target": 1}, "below 1"),
        (SignSVRG, {"backend": "cuda"}, "auto, reference, numba, triton"),
        (SignSGD, {"momentum": 1}, "below 1"),
        (SignSGD, {"weight_decay": -0.1}, "weight_decay"),
        (SignSGD, {"seed": 1.5}, "seed"),
        (SignSGDPlus, {"bound": 0}, "above 0"),
    ],
)
def test_impossible_hyperparameters(optimizer, options, message):
    with pytest.raises(ValueError, match=message):
        optimizer([vector([1.0, 2.0, 3.0])], **{"lr": 0.1, **options})


def test_groups_are_checked_too():
    with pytest.raises(ValueError, match="lr: -2"):
        SignSGD([{"params": [vector([1.0])], "lr": -2}], lr=0.1)
    with pytest.raises(ValueError, match="cannot differ by group"):
        SignSVRG([{"params": [vector([1.0])], "period": 2}], lr=0.1)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_weights_are_refused(dtype):
    with pytest.raises(ValueError, match="bf16-mixed"):
        SignSGD(torch.nn.Linear(2, 2).to(dtype).parameters(), lr=0.1)
    model = torch.nn.Linear(2, 2)
    optimizer = SignSGD(model.parameters(), lr=0.1)
    model.to(dtype)(torch.ones(2, dtype=dtype)).sum().backward()
    with pytest.raises(ValueError, match="bf16-mixed"):
        optimizer.step()


def test_import_is_light():
    heavy = {"hydra", "wandb", "torchvision", "numba", "triton"}
    subprocess.run([sys.executable, "-c", f"import sys, signsvrg; assert not {heavy} & set(sys.modules)"], check=True)
