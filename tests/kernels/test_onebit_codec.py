"""The codec's backends against the formulas and each other, and the tiling against the traffic that it promises."""

import math
import runpy

import numpy as np
import pytest
import torch
from helpers.onebit_oracle import PACE, compress_tile
from helpers.runs import ROOT
from hypothesis import given, settings
from hypothesis import strategies as st

from signsvrg.bench.models import resnet18
from signsvrg.codecs.bits import GAINS
from signsvrg.codecs.tiles import BucketPlan, Tiling
from signsvrg.kernels.codec import COMMIT, DECODE, SKIP, Feedback, Tiles, message_bytes
from signsvrg.kernels.selection import select_codec

BACKENDS = ["reference", "numba", "triton"]
in_both_widths = pytest.mark.parametrize("bits", [1, 2])
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # Triton's interpreter meets NaN in NumPy


def device_of(backend):
    if backend == "triton":
        pytest.importorskip("triton")
    return torch.device("cuda" if backend == "triton" and torch.cuda.is_available() else "cpu")


def round_trip(backend, g, e=None, gain=1.4, unit=1.0, action=COMMIT, bits=1):
    """One tile, with a margin of NaN beside its rows. Returns what is decoded, the residual and the message."""
    device, (rows, columns) = device_of(backend), g.shape
    codec, unit = select_codec(backend, device, bits), torch.tensor(unit, device=device)
    tiles = Tiles.of([[1, columns + 2, rows, columns, 0, 0]], device, bits)
    values = torch.nn.functional.pad(g, (1, 1), value=math.nan).to(device)
    residuals = (torch.zeros_like(g) if e is None else e.clone()).to(device)
    message = torch.zeros(message_bytes(rows, columns, bits), dtype=torch.uint8, device=device)
    codec.encode(tiles, values.view(-1), residuals.view(-1), unit, gain, message)
    feedback = Feedback(residuals.view(-1), message, torch.tensor([action], dtype=torch.int32, device=device))
    codec.decode(tiles, message[None], unit, values.view(-1), feedback)
    assert values[:, [0, -1]].isnan().all()
    return values[:, 1:-1].cpu(), residuals.cpu(), message.cpu()


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("shape", [(1, 1), (1, 19), (5, 1), (9, 8), (33, 27), (20, 256), (256, 9)])
@in_both_widths
def test_a_tile_follows_the_formulas(backend, shape, bits):
    g, e = torch.randn(2, *shape) * torch.randn(shape[0], 1).exp() * torch.randn(shape[1]).exp()
    q, left, _ = round_trip(backend, 8 * g, e, unit=8.0, bits=bits)
    expected = compress_tile((g + PACE[bits] * e).double().numpy(), bits=bits)
    np.testing.assert_allclose(q / 8, expected, rtol=1e-5)
    np.testing.assert_allclose(left, (g + e).numpy() - expected, atol=1e-5 * np.abs(expected).max())


@st.composite
def awkward_matrices(draw):
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    shape = draw(st.integers(1, 20)), draw(st.integers(1, 40))
    by_entry, by_row, by_column = (draw(st.sampled_from([0, 1, 8])) for _ in range(3))
    octaves = by_entry * random.normal(size=shape) + by_row * random.normal(size=(shape[0], 1))
    octaves += by_column * random.normal(size=shape[1])
    kept = random.random(shape) < draw(st.sampled_from([0.03, 0.5, 1]))
    sizes = np.exp2(octaves - octaves.max() + draw(st.sampled_from([-140, -100, -70, -10, 0, 60, 110])))
    return torch.tensor(sizes * kept * random.choice([-1, 1], shape), dtype=torch.float32)


@pytest.mark.parametrize(("backend", "examples"), [("reference", 100), ("numba", 500), ("triton", 15)])
@in_both_widths
def test_the_residual_is_never_larger_than_the_input(backend, examples, bits):
    @settings(max_examples=examples)
    @given(awkward_matrices(), st.floats(0.05, 1.99))
    def check(u, gain):
        q, left, _ = round_trip(backend, u, gain=gain, bits=bits)
        assert left.double().norm() <= u.double().norm()
        torch.testing.assert_close(left, u - q, rtol=0, atol=0)
        assert not q[~u.any(dim=1)].any()
        assert not q[:, ~u.any(dim=0)].any()

    check()


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("bad", [math.nan, -math.nan, math.inf, -math.inf, 3e38])
@in_both_widths
def test_what_is_not_finite_spoils_the_whole_tile(backend, bad, bits):
    g, e = torch.randn(2, 3, 11)
    g[1, 9] = bad
    q, left, _ = round_trip(backend, g, e, action=DECODE, bits=bits)
    assert q.isnan().all()
    assert torch.equal(left, e)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_skipped_tile_is_left_alone(backend):
    g, e = torch.randn(2, 3, 11)
    torch.testing.assert_close(round_trip(backend, g, e, action=SKIP)[:2], (g, e), rtol=0, atol=0)


@pytest.mark.parametrize("backend", BACKENDS[1:])
@in_both_widths
def test_every_backend_decodes_the_same_bits(backend, bits):
    messages = torch.stack([round_trip("reference", torch.randn(17, 45).exp() - 1, bits=bits)[2] for _ in range(3)])
    results = []
    for name in ("reference", backend):
        device = device_of(name)
        values, tiles = torch.empty(17 * 45, device=device), Tiles.of([[0, 45, 17, 45, 0, 0]], device, bits)
        select_codec(name, device).decode(tiles, messages.to(device), torch.tensor(3.0, device=device), values)
        results.append(values.cpu())
    assert torch.equal(*results)


def test_two_bits_leave_a_gaussian_the_error_of_lloyd_and_max():
    g = torch.randn(256, 256)
    assert round_trip("numba", g, gain=1.0, bits=2)[1].square().mean() == pytest.approx(0.1175, abs=0.004)


def in_two_bits(gradients):
    """Returns what arrives at each step, and what is left."""
    results, left = [], None
    for g in gradients:
        q, left, _ = round_trip("numba", g, left, gain=GAINS[2], bits=2)
        results.append(q)
    return torch.stack(results), left


def test_two_bits_arrive_on_time_and_no_longer_than_they_were():
    """Adam takes a longer gradient for a lower learning rate, and a late one makes sharp directions oscillate."""
    islands = torch.randn(4, 50, 64, 64)
    g = islands.mean(dim=0)
    q, _ = in_two_bits(sum(in_two_bits(each)[0] for each in islands) / 4)
    assert q.norm() / g.norm() == pytest.approx(1, abs=0.06)
    assert (q * g).mean() / g.var() > 0.9
    assert abs((q[1:] * g[:-1]).mean()) / g.var() < 0.02


def test_two_bits_lose_nothing_and_owe_a_bounded_amount():
    steady = torch.randn(64, 64) * torch.randn(64, 64).exp()
    q, left = in_two_bits([steady] * 1000)
    torch.testing.assert_close(q.double().sum(dim=0) + left, 1000 * steady.double(), rtol=1e-4, atol=1e-2)
    assert (q[500:].mean(dim=0) - steady).norm() < 0.02 * steady.norm()


shapes = st.lists(st.integers(0, 300), max_size=2) | st.tuples(st.integers(1000, 3000)) | st.just((9, 1, 5, 3))


@given(st.lists(shapes, min_size=1, max_size=4), st.integers(1, 9))
def test_tiles_cover_every_coordinate_once(shapes, owners):
    parameters = [torch.empty(tuple(shape)) for shape in shapes]
    tiling = Tiling(parameters, owners)
    plan = BucketPlan(tiling, range(len(shapes)), 0, torch.device("cpu"))
    values, residuals = torch.zeros(2, sum(parameter.numel() for parameter in parameters)).unbind()
    for start, stride, rows, columns, residual, _ in plan.tiles.rows:
        assert 0 < min(rows, columns) <= max(rows, columns) <= 256
        values[start:].as_strided((rows, columns), (stride, 1)).add_(1)
        residuals[residual : residual + rows * columns] += 1
    assert (values == 1).all()
    assert (residuals == 1).all()
    assert sum(tiling.shares[0]) == len(values)


@pytest.mark.parametrize("ranks", [2, 3, 8, 100, 200, 227, 256])
def test_the_busiest_rank_stays_under_two_and_a_half_bits(ranks):
    script = runpy.run_path(str(ROOT / "studies/timing/bench_codec.py"))
    gpt2 = script["gpt2_shapes"]()
    assert sum(map(math.prod, gpt2)) == 124_439_808
    with torch.device("meta"):
        resnet = [parameter.shape for parameter in resnet18((3, 32, 32), 10).parameters()]
    assert 1 < script["busiest_ranks_bits"](resnet, ranks) < 2.5
    assert 1 < script["busiest_ranks_bits"](gpt2, ranks) < 2.5
