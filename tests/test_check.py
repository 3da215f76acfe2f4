"""signsvrg-check, on real ranks."""

import io
import os
import sys
from contextlib import redirect_stdout

import pytest
import torch.distributed as dist
from processes import on_ranks
from standin import build, meter

from signsvrg.check import cli, timing
from signsvrg.check.timing import Cost, advice
from signsvrg.exchange.comm.link import Link
from signsvrg.kernels.numba_backend import NumbaBackend


def check(fault=None):
    timing._SIDES = (128,)
    sys.argv = ["signsvrg-check", "--device", meter.device_type(2) if fault == "none, on a device" else "cpu"]
    encode, gather = NumbaBackend.encode, Link.all_gather
    if fault == "kernel":
        NumbaBackend.encode = lambda self, table, key, bits: encode(
            self, table, key._replace(first=key.first + dist.is_initialized() * int(os.environ["RANK"])), bits
        )
    if fault == "link":
        Link.all_gather = lambda self, row: gather(self, row * 0 if row.dtype.itemsize == 1 else row)
    code = 0
    with redirect_stdout(io.StringIO()) as output:
        try:
            cli.main()
        except SystemExit as stop:
            code = stop.code
    return code, output.getvalue()


@pytest.mark.parametrize("ranks", [1, 3])
def test_a_sound_machine_passes(ranks):
    (code, output), *others = on_ranks(ranks, check)
    assert (code, others) == (0, [(0, "")] * (ranks - 1)), output
    assert output.count("\nok ") == 12
    assert "fused AdamW" in output
    assert ("use: exchange=" in output) == (ranks > 1)


@pytest.mark.skipif(not build.COMPILER, reason="the stand-in needs a C++ compiler")
def test_passes_on_a_device():
    (code, output), _ = on_ranks(2, check, "none, on a device")
    assert code == 0, output
    assert "ok     triton: the one-bit codec" in output


@pytest.mark.parametrize(
    ("fault", "line"),
    [("kernel", "rank 1: RuntimeError: its trial of the job 'encode'"), ("link", "FAILED exchange=onebit")],
)
def test_a_fault_is_named_and_fails_every_rank(fault, line):
    (code, output), (other_code, _) = on_ranks(2, check, fault)
    assert code == other_code == 1
    assert line in output


@pytest.mark.parametrize(
    ("mbit", "expected"),
    [(100_000, "allreduce"), (1000, "onebit"), (100, "onebit sync_every=8"), (10, "onebit sync_every=32")],
)
def test_advice_follows_the_link(mbit, expected):
    costs = {"allreduce": Cost(1e-4, 56e-6 / mbit), "onebit": Cost(1e-3, 2.2e-6 / mbit)}
    assert advice(costs, 25e6, 0.1) == f"exchange={expected}"
