"""The compiled backends against the reference. Triton runs on the GPU if there is one, else in its interpreter."""

import copy
import importlib.util
import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from signsvrg import AdaptiveSignSVRG, EFSignSGD, SignSGD, SignSGDPlus, SignSVRG, VarianceReducer
from signsvrg.kernels.noise import noise_key, stratified_key, uniform_noise
from signsvrg.kernels.selection import load_backend
from signsvrg.kernels.step.reference import ReferenceBackend
from signsvrg.kernels.table import Operand, Table

DEVICES = {"numba": torch.device("cpu"), "triton": torch.device("cuda:0" if torch.cuda.is_available() else "cpu")}
needs_triton = pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="this PyTorch has no Triton")
compiled = pytest.mark.parametrize("name", ["numba", pytest.param("triton", marks=needs_triton)])
pytestmark = pytest.mark.filterwarnings("ignore:invalid value encountered")  # NumPy, in the interpreter

dtypes = st.sampled_from([torch.float32, torch.float64])
orders = st.sampled_from([1, 1.5, 2, 300, math.inf])
OPTIONAL = ("gradient", "amplitude", "momentum", "peak", "snapshot")


@st.composite
def operand_recipes(draw):
    size = st.sampled_from([0, 1, 7, 8, 9, 511, 513, 2048, 4100])
    entry = st.tuples(size, dtypes, st.sets(st.sampled_from(OPTIONAL)), st.booleans(), st.booleans(), st.booleans())
    return draw(st.lists(entry, min_size=1, max_size=4)), draw(st.sampled_from([0, 2**32 - 264]))


def build(recipe, device):
    entries, offset = recipe
    generator, operands = torch.Generator().manual_seed(1), []
    for size, dtype, absent, misaligned, still, noisy in entries:
        fields = {
            field: torch.randn(size + 1, dtype=dtype, generator=generator).to(device)[int(misaligned) :][:size]
            for field in ("weights", *OPTIONAL)
            if field not in absent
        }
        if size > 8 and "gradient" in fields:
            fields["gradient"][:5] = torch.tensor([0, -0.0, math.nan, math.inf, -math.inf])
        scalars = {"lr": 0.0 if still else 0.01, "keep": 1.0 if still else 0.999, "floor": 0.7 * noisy, "beta": 0.9}
        operands.append(Operand(offset=offset, **fields, **scalars, peak_decay=0.99, alpha=0.7))
        offset += size + -size % 8
    return operands, offset


def assert_same(name, recipe, call):
    outcomes = []
    for candidate, device in ((load_backend(name), DEVICES[name]), (ReferenceBackend(), "cpu")):
        operands, end = build(recipe, device)
        # Untouched pages cost nothing, so the bits of a coordinate beyond 2³² can have their true place.
        planes = torch.empty((3, end // 8), dtype=torch.uint8, device=device)
        own = planes[:, recipe[1] // 8 :]
        own.copy_(torch.randint(256, own.shape, generator=torch.Generator().manual_seed(2)))
        tally = call(candidate, Table.of(operands), planes).read()
        tensors = [t.cpu() for o in operands for t in (o.weights, o.momentum, o.peak) if t is not None]
        outcomes.append((tally, [*tensors, own.cpu()]))
    (tally, tensors), (expected_tally, expected) = outcomes
    torch.testing.assert_close(tensors, expected, rtol=0, atol=0)
    assert tally[1:] == expected_tally[1:]
    assert tally.distance == pytest.approx(expected_tally.distance, rel=1e-5)


@compiled
@settings(max_examples=30)
@given(operand_recipes(), orders, st.booleans())
def test_step(name, recipe, q, commit):
    assert_same(name, recipe, lambda b, table, _: b.step(table, stratified_key(3, 4, 5), q, commit))


@compiled
@settings(max_examples=25)
@given(operand_recipes())
def test_encode(name, recipe):
    assert_same(name, recipe, lambda b, table, planes: b.encode(table, stratified_key(3, 4, 5), planes[1]))


@compiled
@settings(max_examples=25)
@given(operand_recipes(), orders, st.booleans(), st.booleans())
def test_apply(name, recipe, q, commit, settled):
    coefficients = torch.randn(len(recipe[0]), 4, dtype=torch.float64)
    rates = torch.tensor([[0.5, 0.9], [0, 1], [0, 0.5], [2, 1]], dtype=torch.float64)[: len(recipe[0])]

    def apply(backend, table, planes):
        own_rates = rates.to(planes.device) if settled else None
        return backend.apply(table, planes, coefficients.to(planes.device), q, commit, own_rates)

    assert_same(name, recipe, apply)


@compiled
@pytest.mark.parametrize("offset", [0, 2**32 - 1000, 2**45])
def test_noise_is_identical_to_the_last_bit(name, offset):
    """With v = −U and G = 1, v + G·U is zero only if the backend draws exactly U."""
    key = stratified_key(7, 8, 9)
    gradient = -uniform_noise(key, offset, 5000, DEVICES[name])
    weights = torch.zeros_like(gradient)
    load_backend(name).step(Table.of([Operand(weights, offset, gradient, lr=1, floor=1)]), key, 1, True)
    assert not weights.any()
    load_backend(name).step(Table.of([Operand(weights, offset, gradient + 2**-23, lr=1, floor=1)]), key, 1, True)
    assert (weights == -1).all()


def test_reference_packs_as_numpy_does():
    gradient, bits = torch.randn(21), torch.zeros(3, dtype=torch.uint8)
    ReferenceBackend().encode(Table.of([Operand(torch.zeros(21), 0, gradient)]), noise_key(0, 0, 0), bits)
    assert bits.tolist() == np.packbits(gradient.numpy() > 0, bitorder="little").tolist()


LAYOUTS = {
    "plain": lambda t: t,
    "channels_last": lambda t: t.contiguous(memory_format=torch.channels_last),
    "transposed": lambda t: t.transpose(0, 3).contiguous().transpose(0, 3),
    "with gaps": lambda t: t.repeat_interleave(2, dim=3)[..., ::2],
}
OPTIMIZERS = {
    "signum": lambda groups, **k: SignSGD(groups, 0.01, momentum=0.9, **k),
    "plus": lambda groups, **k: SignSGDPlus(groups, 0.01, bound=1.0, **k),
    "ef": lambda groups, **k: EFSignSGD(groups, 0.01, **k),
    "adaptive": lambda groups, **k: AdaptiveSignSVRG(groups, 0.01, **k),
    "var1": lambda groups, **k: SignSVRG(groups, 0.01, variant=1, lipschitz=0.0, period=1.7, **k),
    "var2": lambda groups, **k: SignSVRG(groups, 0.01, lipschitz=0.0, q=2, period=1.7, **k),
}
layouts = st.sampled_from(list(LAYOUTS))
shapes = st.sampled_from([(0, 2, 1, 1), (1, 1, 1, 1), (3, 5, 2, 7), (2, 3, 19, 19)])
roles = st.sampled_from(["trained", "trained", "tied", "frozen", "unused"])


def train_parameters(entries, optimizer_name, backend_name, device):
    generator = torch.Generator().manual_seed(0)
    parameters, targets = torch.nn.ParameterList(), []
    for shape, dtype, layout, _, role in entries:
        values = LAYOUTS[layout](torch.randn(shape, dtype=dtype, generator=generator).to(device))
        parameters.append(torch.nn.Parameter(values, requires_grad=role != "frozen"))
        targets.append(torch.randn(shape, dtype=dtype, generator=generator).to(device))
    parameters.append(torch.nn.Parameter(torch.ones(3, device=device)))
    start = copy.deepcopy(list(parameters))
    tied = [p for p, entry in zip(parameters, entries, strict=False) if entry[4] == "tied"]
    groups = [{"params": [*parameters[:-1], *tied], "weight_decay": 0.1}, {"params": [parameters[-1]], "lr": 0.02}]
    optimizer = OPTIMIZERS[optimizer_name](groups, backend=backend_name, seed=0)

    def loss_fn(batch):
        used = zip(parameters, targets, entries, strict=False)
        terms = [((p - batch * t) ** 2).sum() for p, t, entry in used if entry[4] != "unused"]
        return sum(terms) + parameters[-1].square().sum()

    batches = list(torch.tensor([[1.0], [-2.0], [0.5], [4.0]], device=device))
    reducer = VarianceReducer(parameters, optimizer, loss_fn, batches, progress_bar=False)
    for batch in batches:
        reducer.backward(batch)
        for parameter, (*_, gradient_layout, role) in zip(parameters, entries, strict=False):
            if role == "frozen":
                parameter.grad = torch.ones_like(parameter)  # left over from before it was frozen
            elif parameter.grad is not None:
                parameter.grad = LAYOUTS[gradient_layout](parameter.grad.contiguous())
        optimizer.step()
    for before, after, entry in zip(start, parameters, entries, strict=False):
        if entry[4] in ("frozen", "unused"):
            assert torch.equal(before, after)
        elif before.numel() > 1:
            assert not torch.equal(before, after)
    return [parameter.detach() for parameter in parameters]


@compiled
@pytest.mark.filterwarnings("ignore:optimizer contains a parameter group with duplicate")
@settings(max_examples=25)
@given(
    st.lists(st.tuples(shapes, dtypes, layouts, layouts, roles), min_size=1, max_size=3),
    st.sampled_from(list(OPTIMIZERS)),
)
def test_optimizers_take_the_same_steps(name, entries, optimizer):
    weights, expected = (train_parameters(entries, optimizer, each, DEVICES[name]) for each in (name, "reference"))
    torch.testing.assert_close(weights, expected, rtol=0, atol=0)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("gradient_layout", LAYOUTS)
def test_each_weight_meets_its_own_gradient(layout, gradient_layout):
    start, gradient = torch.randn(2, 3, 5, 2, 7)
    parameter = torch.nn.Parameter(LAYOUTS[layout](start.clone()))
    parameter.grad = LAYOUTS[gradient_layout](gradient)
    SignSGD([parameter], lr=0.5).step()
    assert torch.equal(parameter, start - 0.5 * gradient.sign())


def test_autograd_notices_a_step_between_forward_and_backward():
    parameter = torch.nn.Parameter(torch.ones(3))
    parameter.grad = torch.ones(3)
    loss = parameter.square().sum()
    SignSGD([parameter], lr=0.5, backend="numba").step()
    with pytest.raises(RuntimeError, match="inplace"):
        loss.backward()
