"""signsvrg-check, on real ranks."""

import io
import os
import re
import subprocess
import sys
from contextlib import nullcontext, redirect_stdout
from itertools import islice
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from helpers.processes import on_ranks
from helpers.runs import train
from helpers.standin import build, meter
from helpers.standin import device as stand_in
from lightning.pytorch import Trainer

from signsvrg import devices
from signsvrg.bench import assembly
from signsvrg.bench.feed import Feed
from signsvrg.check import command as tool
from signsvrg.check import training
from signsvrg.check.link import Cluster, advice
from signsvrg.comm.link import Link
from signsvrg.comm.topology import Speed, speed_from
from signsvrg.kernels.step.numba import NumbaBackend
from signsvrg.svrg import engine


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


def parts(names, on_device=False, fault=None):
    device = torch.device(meter.device_type(), 0) if on_device else torch.device("cpu")
    if device.type == "standin":
        training.SYNC_COUNTERS[device.type] = lambda: nullcontext(stand_in.install().count_waits)
    if fault == "other masks":  # at the snapshot itself the masks are right, so only this check can tell
        engine.Engine.snapshot_pass = lambda self, *given, real=engine.Engine.snapshot_pass: (
            real(self, *given),
            self.steps > 1 and torch.rand(1),
        )
    with redirect_stdout(io.StringIO()) as output:
        return [tool.check_part(name, device, True) for name in names], output.getvalue()


@pytest.mark.skipif(not build.COMPILER, reason="the stand-in needs a C++ compiler")
def test_the_full_check_passes_on_a_device():
    ((passed, output),) = on_ranks(1, parts, tool.PARTS, True)
    assert all(passed), output
    assert "ok     syncs of SignSVRGSolver: 0 in a step" in output


def test_the_full_check_finds_other_dropout_masks_away_from_the_snapshot():
    ((passed, output),) = on_ranks(1, parts, ["gradients"], False, "other masks")
    assert (passed, output.count("FAILED")) == ([False], 6), output


@pytest.mark.long
def test_the_full_check_runs_from_a_bare_checkout_and_a_crash_hides_no_other_part():
    absent = ["hydra", "wandb", "sklearn", "pandas", "plotly"]
    crash = "if '--part=speed' in sys.orig_argv: os._exit(9)"
    Path("sitecustomize.py").write_text(f"import os, sys\nsys.modules.update(dict.fromkeys({absent}))\n{crash}")
    command = [sys.executable, "-m", "signsvrg.check", "--full", "--device=cpu", "--patience=3"]
    done = subprocess.run(command, env=os.environ | {"PYTHONPATH": str(Path.cwd())}, capture_output=True, text=True)
    report = Path("signsvrg-check.txt").read_text()
    assert done.returncode == 1
    assert report in done.stdout
    assert re.findall("^FAILED.*", report, re.MULTILINE) == ["FAILED speed: it ended with the status 9."], report
    assert all(f"ok     {start}" in report for start in ("numba", "v in float16", "v under", "a resume", "a linear"))


def fast_recipe(on_device):
    kind = meter.device_type()
    seen = []
    Feed.on_before_batch_transfer = lambda self, batch, _: (seen.append(batch[0].device.type), batch)[1]
    settings = ["experiment=cifar10_fast", "data=digits", "model=mlp", "optimizer=sgd", "data.batch_size=256"]
    settings += ["trainer.max_epochs=1", f"trainer.accelerator={kind}", "trainer.strategy=svrg_ddp"]
    result = train(f"run{on_device}", *settings, *["data.on_device=false"] * (not on_device))
    return seen[0] == kind, result["train_loss"]


@pytest.mark.skipif(not build.COMPILER, reason="the stand-in needs a C++ compiler")
def test_the_fast_recipe_keeps_its_data_on_the_device_and_trains_alike():
    (is_there, loss), (is_there_too, other_loss) = (on_ranks(1, fast_recipe, choice)[0] for choice in (True, False))
    assert (is_there, is_there_too, loss) == (True, False, other_loss)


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
