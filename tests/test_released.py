"""Whatever a release has stored opens, and trains on to the weights with which that release ended."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import release_programs as programs
import torch
from helpers.processes import Job, on_ranks, once
from helpers.runs import QUICK, command, configure, rows, train, weights
from release_programs import ROUNDING

from signsvrg.bench.report.cli import write_report
from signsvrg.bench.runs import find_folder, resolved
from signsvrg.migrate import stamped, upgrade

STORED = Path(__file__).parent / "released"
ENDINGS = {folder.name: torch.load(folder / "endings.pt") for folder in STORED.iterdir()}
CODEC_ROUNDING = {"rtol": 0, "atol": 1e-6}  # it sums in float32
RUN_ROUNDING = {"rtol": 0, "atol": 1e-4}  # Muon orthogonalizes in bfloat16, and CPUs round float32 apart


@pytest.mark.parametrize(("release", "name"), [*(("v1", name) for name in programs.OPTIMIZERS), ("v2", "adaptive")])
def test_the_sign_optimizers(release, name):
    ending = programs.plain_loop(name, range(9, 30), torch.load(STORED / release / f"{name}.pt"))
    torch.testing.assert_close(ending["model"], ENDINGS[release][name], **ROUNDING)


@pytest.mark.parametrize("name", programs.ESTIMATOR_LOOPS)
def test_eigensign_and_the_estimators(name):
    ending = programs.estimator_loop(name, range(16, 30), torch.load(STORED / "v4" / f"{name}.pt"))
    torch.testing.assert_close(ending["model"], ENDINGS["v4"][name], **ROUNDING)


@pytest.mark.parametrize("name", ["adaptive", *programs.ESTIMATOR_LOOPS])
def test_a_new_optimizer_has_no_key_that_torch_distributed_checkpoint_would_miss_in_a_stored_one(name):
    release, loop = ("v2", programs.plain_loop) if name in programs.OPTIMIZERS else ("v4", programs.estimator_loop)
    stored, new = (each["optimizer"] for each in (torch.load(STORED / release / f"{name}.pt"), loop(name, range(9))))
    assert new["param_groups"][0].keys() <= stored["param_groups"][0].keys()
    assert all(state.keys() <= stored["state"][number].keys() for number, state in new["state"].items())


@pytest.mark.parametrize("name", programs.ON_TWO_RANKS)
def test_an_exchange_of_signs(name):
    for ending in on_ranks(2, programs.fit_on_two, name, 3, STORED / "v1" / f"{name}-mean.ckpt"):
        torch.testing.assert_close(ending, ENDINGS["v1"][f"{name}-mean"], **ROUNDING)


def resume_flat():
    rank, ranks, folder = int(os.environ["RANK"]), os.environ["WORLD_SIZE"], STORED / "v2"
    found = {name: programs.fit_flat(name, folder / f"{name}-{ranks}.ckpt") for name in programs.FLAT_STRATEGIES}
    loops = torch.load(folder / f"plain-{ranks}.pt")[rank].items()
    return found | {name: programs.flat_loop(name, range(6, 15), stored)[1] for name, stored in loops}


@pytest.mark.parametrize("ranks", programs.RANKS)
def test_compressed_exchanges_and_local_steps(ranks):
    for found, released in zip(on_ranks(ranks, resume_flat), ENDINGS["v2"][ranks], strict=True):
        assert found.keys() == released.keys()
        for name, (ending, bits) in found.items():
            torch.testing.assert_close(ending, released[name][0], **CODEC_ROUNDING)
            assert bits == pytest.approx(released[name][1], rel=0.002), name  # each sum's count is rounded down


def copy_disks(release):
    for disk in programs.DISKS:
        shutil.copytree(STORED / release / disk, disk, dirs_exist_ok=True)


def resume_on_hosts():
    found = {name: programs.fit_on_hosts(name, f"{name}.ckpt") for name in programs.HOST_STRATEGIES}
    loops = torch.load(f"plain-{os.environ['RANK']}.pt").items()
    return found | {name: programs.host_loop(name, range(7, 15), stored)[1] for name, stored in loops}


@once
def resumed_on_hosts():
    copy_disks("v3")
    copy_disks("v4")
    return programs.on_two_hosts(resume_on_hosts).results()


@pytest.mark.parametrize("name", [*programs.HOST_STRATEGIES, *programs.HOST_LOOPS])
def test_islands_shards_and_per_host_checkpoints(name):
    released = ENDINGS["v4"]["auto"] if name == "auto" else [rank[name] for rank in ENDINGS["v3"]["programs"]]
    for found, (ending, bits, *_) in zip(resumed_on_hosts(), released, strict=True):
        torch.testing.assert_close(found[name], (ending, bits), **CODEC_ROUNDING)


def launch_all(launches):
    for overrides in launches:
        command(*overrides)


V1 = "digits-mlp-signsvrg_adaptive-lr0.002-seed0-2c98d37c"
ONE_EPOCH = ("trainer.max_epochs=1", "seed=1")
LAUNCHES = {
    "v1": [programs.FINISHED, (*programs.INTERRUPTED, programs.STOP_AT)],
    "v2": [*programs.FLAT_RUNS.values(), (*programs.FLAT_RUNS["local"], *ONE_EPOCH)],
    "v3": [*programs.HOST_RUNS.values(), (*programs.HOST_RUNS["overlapped"], *ONE_EPOCH)],
    "v4": list(programs.OPTIMIZER_RUNS.values()),
}


@pytest.mark.parametrize("release", sorted(ENDINGS))
def test_run_folders_are_found_continued_and_reported(release):
    shutil.copytree(STORED / release, ".", dirs_exist_ok=True)
    runs = Path(programs.DISKS[0] * (release == "v3"), "runs")
    for file in runs.glob("*/run.json"):  # the programs that wrote them have been edited since, which would train anew
        for code in (run := json.loads(file.read_text())).get("code", ()):
            code["digests"] = {"signsvrg": code["digests"]["signsvrg"]}
            file.write_text(json.dumps(run))
    early_rows = {folder: rows(folder) for folder in runs.iterdir()}
    finished = {file: file.read_bytes() for file in runs.glob("*/result.json")}
    assert f"{len(early_rows) - len(finished)} unfinished" in write_report(runs)
    if release == "v3":
        programs.on_two_hosts(launch_all, LAUNCHES[release]).results()
    else:
        Job(2 if release == "v2" else 1, launch_all, LAUNCHES[release]).results()

    assert write_report(runs) == f"{len(early_rows)} runs: {len(early_rows)} finished."
    assert {file: file.read_bytes() for file in finished} == finished
    endings = [(V1, *ENDINGS["v1"]["interrupted"])] if release == "v1" else ENDINGS[release]["runs"].values()
    for name, ending, result in endings:
        folder = runs / name
        assert rows(folder)[: len(early_rows[folder])] == early_rows[folder]
        rounding = RUN_ROUNDING if release in ("v3", "v4") else CODEC_ROUNDING
        found = json.loads((folder / "result.json").read_text())
        if "eigensign" in name:  # where a covariance has no rank, each CPU finds other eigenvectors
            assert found["train_loss"] == pytest.approx(result["train_loss"], abs=0.005)
        else:
            torch.testing.assert_close(weights(folder), ending, **(ROUNDING if release == "v1" else rounding))
        assert [found[key] for key in ("steps", "epochs", "snapshots")] == [
            result[key] for key in ("steps", "epochs", "snapshots")
        ]


def test_a_finished_run_goes_on_for_more_epochs_and_is_then_not_taken_for_a_new_one_of_that_length():
    shutil.copytree(STORED / "v1" / "runs", "runs")
    (finished,) = (file.parent for file in Path("runs").glob("*/result.json"))
    longer = (*programs.FINISHED, "trainer.max_epochs=3")
    assert find_folder(resolved(configure(*programs.FINISHED)), Path("runs")) == finished
    Job(1, command, *longer, f"run_dir={finished}").results()
    assert json.loads((finished / "result.json").read_text())["steps"] == 33
    assert not find_folder(resolved(configure(*longer)), Path("runs")).exists()


def test_a_folder_is_found_by_what_it_holds_and_not_by_its_digest():
    def found(*overrides):
        return find_folder(resolved(configure(*settings, *overrides)), Path("runs"))

    settings = "optimizer=sgd", "data.epochs=1", "data.val_fraction=0"
    train(stored := Path("runs/digits-mlp-sgd-lr0.1-seed0-other"), *settings, "trainer.max_time='00:01:00:00'")
    assert found() == found("data.val_fraction=0.0") == found("powersgd_rank=9") == found("+later=null") == stored
    assert stored not in (found("optimizer.momentum=0.5"), found("compile=true"), found("data.epochs=2"))
    on_ranks(1, command, *QUICK, *settings)
    assert list(Path("runs").iterdir()) == [stored]


def test_what_was_pickled_whole_opens_in_an_interpreter_that_has_not_imported_signsvrg():
    hooks = [("onebit.hook", "OneBitState"), ("drivers.buckets", "onebit_hook"), ("watching", "Hook")]
    hooks += [("sharded", "CompressedShards"), ("drivers.shards", "CompressedShards")]
    pickles = [f"csignsvrg.exchange.{module}\n{name}\n.".encode() for module, name in hooks]
    program = f"""
import pickle, torch
for optimizer in torch.load({str(STORED / "v4/pickled.pt")!r}, weights_only=False)[2:]:
    for parameter in (parameters := optimizer.param_groups[0]["params"]):
        parameter.grad = torch.ones_like(parameter)
    before = parameters[0].clone()
    optimizer.step()
    assert (parameters[0] < before).all()
print(*(pickle.loads(each).__name__ for each in {pickles!r}))
"""
    shown = subprocess.run([sys.executable, "-c", program], stdout=subprocess.PIPE, text=True, check=True).stdout
    assert shown.split() == [name for _, name in hooks]


@pytest.mark.parametrize("kind", ["optimizer", "reducer", "residuals", "local_steps", "run", "result"])
def test_a_state_from_the_future_or_from_elsewhere_is_refused(kind):
    with pytest.raises(ValueError, match="Upgrade signsvrg"):
        upgrade(kind, {"format_version": stamped(kind, {})["format_version"] + 1})
    with pytest.raises(ValueError, match="signsvrg did not write it"):
        upgrade(kind, {})
