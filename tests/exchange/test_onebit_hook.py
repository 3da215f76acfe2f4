"""`onebit_hook` under plain DDP on real processes, with gradients that the test prescribes."""

import functools
import io
import math
import os

import numpy as np
import pytest
import torch
import torch.distributed as dist
from helpers import onebit_oracle
from helpers.plain_loop import entry_of
from helpers.processes import on_ranks, once
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from signsvrg import OneBitState, onebit_hook

SHAPES = {"wide": (260, 300), "bias": (7,), "long": (1500,), "scalar": (), "column": (40, 1), "conv": (6, 3, 2, 2)}
STEPS = 4
TWO_BIT_STEPS = (8, 9)  # no value of these is so near a threshold that float32 and float64 round it apart
on_several = pytest.mark.parametrize("ranks", [2, 3, 5])
exactly = functools.partial(torch.testing.assert_close, rtol=0, atol=0)


def gradients(step, rank, names=SHAPES):
    generator = torch.Generator().manual_seed(100 * step + rank)
    return {name: torch.randn(SHAPES[name], generator=generator) + rank / 4 for name in names}


class Prescribed(nn.Module):
    """Its gradient is its input. `conv` is channels_last."""

    def __init__(self):
        super().__init__()
        self.x = nn.ParameterDict({name: torch.zeros(shape) for name, shape in SHAPES.items()})
        self.frozen = nn.Parameter(torch.ones(3), requires_grad=False)
        self.tied = self.x["bias"]
        self.to(memory_format=torch.channels_last)

    def forward(self, wanted):
        return sum((self.x[name] * gradient.to(self.x[name].dtype)).sum() for name, gradient in wanted.items())


class Rank:
    def __init__(self, module=None, ddp=None, hook=onebit_hook, **options):
        self.module = module or Prescribed()
        self.model = DistributedDataParallel(self.module, **{"bucket_cap_mb": 0.001} | (ddp or {}))
        self.state = OneBitState(self.model, **options)
        self.model.register_comm_hook(self.state, hook)

    def backward(self, wanted, scale=lambda loss: loss):
        self.model.zero_grad()
        scale(self.model(wanted)).backward()
        return {name: None if p.grad is None else p.grad.clone() for name, p in self.module.x.items()}

    def run(self, steps=range(STEPS)):
        return [self.backward(gradients(step, dist.get_rank())) for step in steps]

    def stored(self):
        file = io.BytesIO()
        torch.save(self.state.state_dict(), file)
        return torch.load(io.BytesIO(file.getvalue()), weights_only=True)

    def owed(self):
        return {key: value for key, value in entry_of(self.stored()).items() if key in ("own", "share")}

    def drain(self):
        """The sum of what arrives while no new gradient comes."""
        results = [self.backward({name: torch.zeros(shape) for name, shape in SHAPES.items()}) for _ in range(70)]
        return total(results)


def total(results):
    return {name: sum(result[name] for result in results if result.get(name) is not None) for name in SHAPES}


def mean_of_all(steps, ranks):
    return {
        name: value / ranks for name, value in total([gradients(s, r) for s in steps for r in range(ranks)]).items()
    }


def plain():
    sent, events, real = [], [], {name: getattr(dist, name) for name in ("all_gather", "all_to_all_single")}

    def all_gather(output, tensor, **options):
        sent.append(len(tensor) * (dist.get_world_size() - 1))
        events.append("send")
        return real["all_gather"](output, tensor, **options)

    def all_to_all_single(output, tensor, received, sizes, *rest, **options):
        sent.append(len(tensor) - sizes[dist.get_rank()])
        events.append("send")
        return real["all_to_all_single"](output, tensor, received, sizes, *rest, **options)

    rank = Rank()
    nodes = [torch.autograd.graph.get_gradient_edge(parameter).node for parameter in rank.module.x.values()]
    for node in nodes:  # a hook on the parameter itself might be a mask, which costs bits
        node.register_prehook(lambda _: events.append("gradient"))
    vars(dist).update(all_gather=all_gather, all_to_all_single=all_to_all_single)
    results = rank.run(range(STEPS - 1))
    events.clear()
    results += rank.run([STEPS - 1])
    vars(dist).update(real)
    return {"results": results, "bits": rank.state.bits_sent, "seen": 8 * sum(sent), "events": events, **rank.owed()}


def variants():
    found = {
        "views": Rank(ddp={"gradient_as_bucket_view": True}).run(),
        "one bucket": Rank(ddp={"bucket_cap_mb": 99}).run(),
        "static": Rank(ddp={"static_graph": True}).run(),
        "float64": [{name: g.float() for name, g in result.items()} for result in Rank(Prescribed().double()).run()],
    }
    torch.set_num_threads(1 + dist.get_rank() % 2)
    found["threads"] = Rank().run()
    torch.set_num_threads(1)

    first, second = Rank(), Rank()
    found["resumed"] = first.run(range(2))
    second.state.load_state_dict(first.stored())
    found["resumed"] += second.run(range(2, STEPS))

    rank, found["accumulated"] = Rank(), []
    for step in range(STEPS):
        halves = {name: gradient / 2 for name, gradient in gradients(step, dist.get_rank()).items()}
        rank.model.zero_grad()
        with rank.model.no_sync():
            rank.model(halves).backward()
        rank.model(halves).backward()
        found["accumulated"].append({name: p.grad.clone() for name, p in rank.module.x.items()})
    return found


def overflow():
    """The scale changes at every step, and between them each tensor overflows once on one rank."""
    scaler = torch.amp.GradScaler("cpu", init_scale=4.0)
    rank, results, spoilt = Rank(scaler=scaler), [], []
    for step, (name, bad) in enumerate(zip(("wide", "conv", "bias", "long"), [math.inf, math.nan] * 2, strict=True)):
        scaled = rank.backward(gradients(step, dist.get_rank()), scaler.scale)
        results.append({name: gradient / scaler.get_scale() for name, gradient in scaled.items()})
        before, wanted = rank.owed(), gradients(9, dist.get_rank())
        if dist.get_rank() == step % dist.get_world_size():
            wanted[name].view(-1)[-1] = bad
        spoilt.append([name for name, g in rank.backward(wanted, scaler.scale).items() if not g.isfinite().all()])
        exactly(rank.owed(), before)
        scaler.update(2.0 ** (step * 5 - 3))
    return results, spoilt


def sometimes_used(views):
    """`bias` is never used, `conv` only at the first and last step, and `long` only by the first rank."""
    rank = Rank(ddp={"find_unused_parameters": True, "gradient_as_bucket_view": views})
    wanted = []
    for step in range(STEPS):
        unused = {"bias"} | ({"conv"} if 0 < step < STEPS - 1 else set()) | ({"long"} if dist.get_rank() else set())
        wanted.append({name: g for name, g in gradients(step, dist.get_rank()).items() if name not in unused})
        wanted[-1]["wide"][torch.arange(260) % 50 != step] = 0  # as an embedding's
        wanted[-1]["column"][3:] = 0
    results = [rank.backward(each) for each in wanted]
    return total(wanted), results, rank.drain()


def half_precision():
    found = {}
    for dtype in (torch.float16, torch.bfloat16):
        rank = Rank(Prescribed().to(dtype))
        rounded = [{n: g.to(dtype) for n, g in gradients(step, dist.get_rank()).items()} for step in range(STEPS)]
        twin = Rank()
        found[dtype] = [rank.backward(each) for each in rounded], [twin.backward(each) for each in rounded]
    return found


def everything():
    dist.init_process_group("gloo")
    found = {work.__name__: work() for work in (plain, variants, overflow, half_precision)}
    found["two bits"] = Rank(bits=2).run(TWO_BIT_STEPS)
    found["given gain"] = Rank(bits=2, gain=1.4).run(TWO_BIT_STEPS[:1])
    mixed = Rank(backend=("numba", "reference")[dist.get_rank() % 2]).run()
    return found | {"sometimes_used": [sometimes_used(views) for views in (False, True)], "mixed": mixed}


@once
def outcomes(ranks):
    return on_ranks(ranks, everything)


@on_several
@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize("bits", [1, 2])
def test_equals_a_simulation(ranks, name, bits):
    def in_memory(tensor):
        return (tensor.permute(0, 2, 3, 1) if name == "conv" else tensor).numpy()

    results = outcomes(ranks)[0]["plain"]["results"] if bits == 1 else outcomes(ranks)[0]["two bits"]
    taken = range(STEPS) if bits == 1 else TWO_BIT_STEPS
    steps = ([in_memory(gradients(step, rank)[name]) for rank in range(ranks)] for step in taken)
    gain = 1.4 if bits == 1 else 1.08
    for result, expected in zip(results, onebit_oracle.all_reduce(steps, gain, bits), strict=True):
        np.testing.assert_allclose(in_memory(result[name]), expected, rtol=0, atol=2e-5)


def test_two_bits_take_a_given_gain_even_if_it_is_the_default_of_one():
    given, default = (outcomes(2)[0][name][0]["wide"] for name in ("given gain", "two bits"))
    torch.testing.assert_close(given, default * 1.4 / 1.08)


@on_several
def test_ranks_hold_the_same_bits_even_on_unlike_backends(ranks):
    first, *others = outcomes(ranks)
    for other in others:
        exactly(other["plain"]["results"], first["plain"]["results"])
        exactly(other["mixed"], first["mixed"])


@on_several
@pytest.mark.parametrize("variant", ["views", "one bucket", "static", "float64", "threads", "resumed", "accumulated"])
def test_no_bit_depends_on(ranks, variant):
    for outcome in outcomes(ranks):
        exactly(outcome["variants"][variant], outcome["plain"]["results"])


@on_several
def test_traffic_is_counted_and_overlaps_the_backward_pass(ranks):
    coordinates = sum(map(math.prod, SHAPES.values()))
    found = [outcome["plain"] for outcome in outcomes(ranks)]
    for each in found:
        assert each["bits"] == each["seen"]
        assert "gradient" in each["events"][each["events"].index("send") :]
        assert len(each["own"]) == coordinates
    assert 1 < sum(each["bits"] for each in found) / (STEPS * coordinates * 2 * (ranks - 1)) < 1.25
    assert sum(len(each["share"]) for each in found) == (coordinates if ranks > 2 else 0)


@on_several
def test_an_overflow_reaches_every_rank_and_leaves_no_trace(ranks):
    for outcome in outcomes(ranks):
        results, spoilt = outcome["overflow"]
        assert spoilt == [["wide"], ["conv"], ["bias"], ["long"]]
        exactly(results, outcome["plain"]["results"])


@on_several
@pytest.mark.parametrize("views", [0, 1])
def test_what_is_idle_stays_so_and_all_the_rest_arrives(ranks, views):
    found = [outcome["sometimes_used"][views] for outcome in outcomes(ranks)]
    _, results, late = found[-1]
    for step, result in enumerate(results):
        assert result["bias"] is None
        assert (result["conv"] is None) == (0 < step < STEPS - 1)
        assert not result["wide"][torch.arange(260) % 50 > step].any()
        assert not result["column"][3:].any()
    for name in SHAPES.keys() - {"bias"}:
        expected = sum(wanted[name] for wanted, *_ in found) / ranks
        torch.testing.assert_close(total([*results, late])[name], expected, rtol=0, atol=2e-3)


@on_several
def test_half_precision_gradients_have_float32_residuals(ranks):
    for dtype, (results, in_float32) in outcomes(ranks)[0]["half_precision"].items():
        exactly(results, [{name: g.to(dtype) for name, g in result.items()} for result in in_float32])


def start_on_three():
    dist.init_process_group("gloo")
    rank = Rank()
    return total(rank.run()), rank.stored()


def go_on(states):
    dist.init_process_group("gloo")
    rank = Rank(Prescribed().to(memory_format=torch.contiguous_format))
    with pytest.raises(ValueError, match="a list of them all"):
        rank.state.load_state_dict(states[dist.get_rank() - 1])
    with pytest.raises(ValueError, match="do not fit"):
        Rank(nn.Linear(2, 2)).state.load_state_dict(states)
    rank.state.load_state_dict(states)
    return rank.drain()


def test_on_other_ranks_and_in_another_memory_format_nothing_owed_is_lost():
    delivered, states = zip(*on_ranks(3, start_on_three), strict=True)
    assert (delivered[0]["wide"] - mean_of_all(range(STEPS), 3)["wide"]).abs().mean() > 0.1
    for ranks in (2, 3, 4):
        late = on_ranks(ranks, go_on, states)[0]
        torch.testing.assert_close(total([delivered[0], late]), mean_of_all(range(STEPS), 3), rtol=0, atol=2e-3)


def refusals():
    with pytest.raises(ValueError, match="Wrap it first"):
        OneBitState(Prescribed())
    dist.init_process_group("gloo")
    for arguments, message in (
        ({"gain": 2}, "below 2"),
        ({"backend": "cuda"}, "auto, reference"),
        ({"module": nn.Embedding(3, 3, sparse=True)}, "sparse=False"),
        ({"module": nn.Linear(2, 2, dtype=torch.complex64)}, "real"),
        ({"ddp": {"find_unused_parameters": True, "skip_all_reduce_unused_params": True}}, "every bucket"),
    ):
        with pytest.raises(ValueError, match=message):
            Rank(**arguments)
    model = DistributedDataParallel(Prescribed())
    model.register_comm_hook(Rank().state, onebit_hook)
    with pytest.raises(RuntimeError, match="not those of the model"):
        model(gradients(0, 0)).backward()
    return True


def test_refusals():
    assert on_ranks(2, refusals) == [True, True]


def under_fabric():
    from lightning.fabric import Fabric

    fabric = Fabric(accelerator="cpu", devices=2, strategy="ddp")
    fabric.launch()
    model = fabric.setup_module(Prescribed())
    (wrapper,) = (module for module in model.modules() if isinstance(module, DistributedDataParallel))
    wrapper.register_comm_hook(OneBitState(wrapper), onebit_hook)
    fabric.backward(model(gradients(0, int(os.environ["RANK"]))))
    return {name: parameter.grad for name, parameter in model.x.items()}


def test_under_fabric():
    exactly(on_ranks(2, under_fabric)[0], outcomes(2)[0]["plain"]["results"][0])
