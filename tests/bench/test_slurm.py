"""Against a real one-node SLURM on loopback."""

import json
import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from helpers.processes import on_ranks
from helpers.runs import ROOT, rows, train, weights

from signsvrg.bench.report.comparison import find_runs

pytestmark = pytest.mark.skipif(
    not all(map(shutil.which, ("slurmctld", "slurmd", "sbatch", "munged"))) or os.geteuid() != 0,
    reason="needs root, and Debian's slurmctld, slurmd, slurm-client and munge",
)
NO_GPUS = ("--gres=none", "--cpus-per-task=1")


@pytest.fixture(scope="module")
def slurm_conf():
    command = [ROOT / "scripts/local_slurm", "sh", "-c", "echo $SLURM_CONF; cat"]  # lives until its input is closed
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as cluster:
        path = cluster.stdout.readline().strip()
        assert path, "SLURM did not start"
        yield path
    assert not Path(path).exists()


@pytest.fixture(autouse=True)
def checkout(isolated, slurm_conf):
    """The scripts expect to be submitted from a checkout, and write into it."""
    for name in [name for name in os.environ if name.startswith(("SLURM_", "SBATCH_"))]:
        del os.environ[name]
    os.environ.update(SLURM_CONF=slurm_conf, GLOO_SOCKET_IFNAME="lo")
    os.environ["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    for name in ("slurm", "train.py"):
        Path(name).symlink_to(ROOT / name)


def call(*command, timeout=60):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, timeout=timeout).stdout.strip()


def wait_for(condition):
    deadline = time.monotonic() + 400
    while not condition():
        assert time.monotonic() < deadline, call("squeue")
        time.sleep(0.1)


def finish(job):
    """The final state and the number of restarts of each of the job's array tasks."""
    wait_for(lambda: not call("squeue", "--noheader", f"--jobs={job}"))
    for log in Path().glob("slurm-*.out"):
        print(log.read_text())
    return sorted(re.findall(r"JobState=(\w+).*?Restarts=(\d+)", call("scontrol", "--oneliner", "show", "job", job)))


def test_submitit_sweep_with_a_failing_job():
    launcher = ("hydra/launcher=slurm", "hydra.launcher.gpus_per_node=null", "hydra.launcher.cpus_per_task=1")
    sweep = ("sweep=trial", "optimizer=sgd", "optimizer.lr=1e30,0.1", "trainer.max_epochs=2", "trainer.accelerator=cpu")
    process = subprocess.run([sys.executable, "train.py", "-m", *launcher, *sweep], timeout=400)
    assert process.returncode == 1
    (job,) = {path.name.split("_")[0] for path in Path("sweeps/trial/.submitit").glob("*_0")}
    assert finish(job) == [("COMPLETED", "0"), ("FAILED", "0")]
    runs = find_runs(Path("sweeps/trial"))
    assert [run.status for run in runs] == ["finished", "diverged"]
    assert len({run.folder.read("run")["id"] for run in runs}) == 2
    assert "Traceback" in next(Path("sweeps/trial/.submitit", f"{job}_0").glob("*.err")).read_text()


@pytest.mark.long
def test_two_task_job_is_requeued_and_ends_with_the_undisturbed_weights():
    settings = (
        "logger=csv",
        "trainer.accelerator=cpu",
        "exchange=mean",
        "trainer.max_epochs=12",
        "trainer.log_every_n_steps=1",
    )
    job = call(
        "sbatch", "--parsable", *NO_GPUS, "--ntasks-per-node=2", "slurm/single_node.sbatch", "run_dir=job", *settings
    )
    wait_for(lambda: Path("job/checkpoints/last.ckpt").exists() or not call("squeue", "--noheader"))
    call("scancel", "--signal=USR1", job)  # what SLURM sends ahead of the time limit
    on_ranks(2, train, "calm", "trainer.devices=2", *settings)
    assert finish(job) == [("COMPLETED", "1")]
    stopped_at = re.search(r"Stopped at step (\d+)", Path(f"slurm-{job}.out").read_text())[1]
    assert 0 < int(stopped_at) < 12 * 11
    assert json.loads(Path("job/result.json").read_text())["ranks"] == 2
    torch.testing.assert_close(weights("job"), weights("calm"), rtol=0, atol=0)
    assert rows("job") == rows("calm")


def test_array_script():
    Path("jobs.txt").write_bytes(b"\r\noptimizer=sgd seed=7\r\n")
    common = ("sweep=listed", "logger=csv", "trainer.max_epochs=1", "trainer.accelerator=cpu")
    job = call("sbatch", "--parsable", *NO_GPUS, "--array=1-2", "slurm/array.sbatch", "jobs.txt", *common)
    assert finish(job) == [("COMPLETED", "0"), ("FAILED", "0")]  # the file has no second job
    assert [(run.status, run.settings["seed"]) for run in find_runs(Path("sweeps/listed"))] == [("finished", 7)]


def test_a_job_preempted_with_grace_time_is_requeued_and_a_cancelled_one_is_not():
    settings = ("logger=csv", "trainer.accelerator=cpu", "optimizer=sgd", "trainer.max_epochs=100000", "run_dir=job")
    job = call("sbatch", "--parsable", *NO_GPUS, "--ntasks-per-node=1", "slurm/single_node.sbatch", *settings)
    log = Path(f"slurm-{job}.out")
    wait_for(Path("job/checkpoints/last.ckpt").exists)
    urgent = call("sbatch", "--parsable", "--partition=urgent", "--cpus-per-task=4", "--wrap=true")
    assert finish(urgent) == [("COMPLETED", "0")]
    wait_for(lambda: "Epoch" in log.read_text().partition("Resuming")[2] or not call("squeue", "--noheader"))
    call("scancel", job)
    assert finish(job) == [("CANCELLED", "1")]
    assert log.read_text().count("Stopped at step") == 2


def test_the_check_under_srun():
    # test_check has the trials that this leaves out.
    program = "from signsvrg.check import command as check; check.exchange_trials = lambda _: (); check.main()"
    lines = call("srun", "--ntasks=2", sys.executable, "-c", program, timeout=300)
    assert lines.startswith("2 ranks on 1 machines")
    assert lines.endswith("All checks passed.")
