"""signsvrg-check, on real ranks."""

import io
import os
import sys
from contextlib import redirect_stdout
from itertools import islice
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from helpers.processes import on_ranks
from helpers.runs import train
from helpers.standin import build, meter
from lightning.pytorch import Trainer

from signsvrg import check as tool
from signsvrg import devices
from signsvrg.bench import assembly
from signsvrg.check import Cluster, advice
from signsvrg.comm.link import Link
from signsvrg.comm.topology import Speed, speed_from
from signsvrg.kernels.step.numba import NumbaBackend


def check(fault=None, per_host=1):
    os.environ["GROUP_RANK"] = str(int(os.environ.get("RANK", 0)) // per_host)
    sys.argv = ["signsvrg-check", "--device", meter.device_type(2) if fault == "none, on a device" else "cpu"]
    encode, gather = NumbaBackend.encode, Link.all_gather
    if fault in ("kernel", "link"):  # up to onebit
        tool.exchange_trials = lambda topology, trials=tool.exchange_trials: islice(trials(topology), 3)
    if per_host > 1:  # the other tests have no islands
        tool._topologies = lambda *arguments, topologies=tool._topologies: topologies(*arguments)[1:]
    if fault == "kernel":
        NumbaBackend.encode = lambda self, table, key, bits: encode(
            self, table, key._replace(first=key.first + dist.is_initialized() * int(os.environ["RANK"])), bits
        )
    if fault == "link":
        Link.all_gather = lambda self, row: gather(self, row * 0 if row.dtype.itemsize == 1 else row)
    code = 0
    with redirect_stdout(io.StringIO()) as output:
        try:
            tool.main()
        except SystemExit as stop:
            code = stop.code
    return code, output.getvalue()


@pytest.mark.parametrize(("ranks", "per_host", "trials"), [(1, 1, 16), (4, 2, 18)])
def test_a_sound_machine_passes(ranks, per_host, trials):
    (code, output), *others = on_ranks(ranks, check, None, per_host)
    assert (code, others) == (0, [(0, "")] * (ranks - 1)), output
    assert output.count("\nok ") == trials
    assert "fused AdamW" in output
    assert ("use: strategy=" in output) == (ranks > 1)
    assert (
        ("Inside a host" in output) == ("ok     exchange=onebit shard=true island_size=2" in output) == (per_host > 1)
    )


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
    ("counted", "cuda", "visible", "cure"),
    [(2, "13.0", None, "driver is older"), (0, None, None, "built without CUDA"), (2, "13.0", "", None)],
)
def test_gpus_that_cannot_be_used_fail_the_check_and_are_told_of_in_training(counted, cuda, visible, cure, monkeypatch):
    """What PyTorch answers under a driver that is too old, or without CUDA, beside a GPU's device file."""
    Path("nvidia0").touch()
    monkeypatch.setattr(devices, "_DEVICE_FILES", Path.cwd())
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: counted)
    monkeypatch.setattr(torch.version, "cuda", cuda)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    assert tool._device("cpu", 0).type == "cpu"
    if cure is None:
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
        assert tool._device(None, 0).type == "cpu"
        return
    with pytest.raises(SystemExit, match=f"{cure}.*--device cpu"):
        tool._device(None, 0)
    with pytest.warns(UserWarning, match=f"Training on the CPU.*{cure}"):
        monkeypatch.setattr(assembly, "Trainer", lambda **given: Trainer(**given | {"accelerator": "cpu"}))
        train("run", "optimizer=sgd", "trainer.max_steps=1", "trainer.accelerator=auto")


@pytest.mark.parametrize(
    ("mbit", "latency", "expected"),
    [
        (100_000, 1e-4, '"ddp"'),
        (2000, 1e-4, '"svrg_slow_link"'),
        (2000, 0.1, '"svrg_auto", which should choose about sync_every=3 and overlap_steps=2'),
        (100, 1e-4, '"svrg_auto", which should choose about sync_every=7 and overlap_steps=6'),
        (10, 1e-4, '"svrg_auto", which should choose about sync_every=59 and overlap_steps=58'),
    ],
)
def test_advice_follows_the_link(mbit, latency, expected):
    assert advice(Cluster(2, Speed(latency, mbit * 1e6), 25e6), 0.1) == f"strategy={expected}"


@pytest.mark.parametrize(("rate", "latency"), [(1e9, 0.015), (1e7, 0.05), (1e7, 1e-4), (1e11, 1e-5)])
def test_latency_is_not_taken_for_bandwidth(rate, latency):
    found = speed_from(lambda size: latency + 8 * size / rate, 1, 2**26, 0.2)
    assert found.rate == pytest.approx(rate, rel=0.01)
    assert found.latency == pytest.approx(latency, rel=0.1)
