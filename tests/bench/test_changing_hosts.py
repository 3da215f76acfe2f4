"""train.py on hosts with a folder each, which are killed, swapped, lost and replaced."""

import json
import random
import signal
import time
from contextlib import suppress
from pathlib import Path

import cluster
import pytest
import torch
from helpers.processes import Job
from helpers.runs import rows, train, weights
from helpers.stopped_runs import train_until

SETTINGS = ("optimizer=adamw", "trainer.max_epochs=3", "exchange=twobit", "island_size=node", "local_checkpoints=true")
SETTINGS += ("sync_every=4", "overlap_steps=2", "checkpoint_every_n_steps=3", "trainer.log_every_n_steps=2")


def launch(disks, *killed_at):
    function = (train_until, *killed_at, signal.SIGKILL) if killed_at else (train,)
    return Job(len(disks), *function, "run", *SETTINGS, per_host=1, disks=disks)


def test_sigkill_in_steps_and_saves_and_in_any_order_changes_nothing():
    launch(["calm", "calm too"]).results()
    for disks, moment, count in (
        ("ab", "checkpoint", 1),
        ("ab", "step", 8),
        ("ba", "checkpoint", 2),
        ("ba", "step", 7),
    ):
        assert -signal.SIGKILL in launch(disks, moment, count).exit_codes()
    first, _ = launch("ab").results()
    for disk in "ab":
        torch.testing.assert_close(weights(f"{disk}/run"), weights("calm/run"), rtol=0, atol=0)
        assert rows(f"{disk}/run") == rows("calm/run")
    Path("b/run/result.json").unlink()
    assert [each["test_loss"] for each in launch("ba").results()] == [first["test_loss"]] * 2


def test_a_host_leaves_and_one_with_an_empty_disk_joins_as_the_first():
    assert -signal.SIGKILL in launch("abc", "step", 8).exit_codes()
    assert -signal.SIGKILL in launch("ab", "step", 14).exit_codes()
    result, *_ = launch("dab").results()
    assert (result["steps"], result["epochs"], result["ranks"]) == (33, 3, 3)
    assert result["test_accuracy"] > 0.8
    history = {int(row["step"]): int(row["ranks"]) for row in rows("d/run")}
    assert [history[step] for step in (6, 8, 18, 20, 33)] == [3, 2, 2, 3, 3]
    assert rows("d/run") == rows("a/run")
    assert len({json.loads(Path(disk, "run/run.json").read_text())["id"] for disk in "abcd"}) == 1


def wait_for(condition, job):
    while not condition():
        assert all(process.is_alive() for process in job.processes)
        time.sleep(0.001)


def is_saving(disk):
    with suppress(FileNotFoundError):
        return any(Path(disk).glob("run/checkpoints/*.parts/*/.*.partial"))


@pytest.mark.long
@pytest.mark.skipif(not cluster.can_make_hosts(), reason="needs root and iproute2")
def test_twenty_sigkills_from_outside():
    settings = (
        *SETTINGS,
        "trainer.max_epochs=14",
        "correct_drift=true",
        "outer_momentum=0.5",
        "model.network.hidden=[1024]",
    )
    moments, half_written = random.Random(0), 0
    with cluster.hosts(2) as hosts:

        def start(disks):
            return Job(2, train, "run", *settings, per_host=1, disks=disks, hosts=hosts)

        start(["calm", "calm too"]).results()
        for number in range(20):
            disks, victim = moments.sample("ab", 2), moments.randrange(2)
            job, last = start(disks), Path(disks[victim], "run/checkpoints/last.ckpt")
            before = last.exists() and last.stat().st_mtime_ns
            wait_for(lambda last=last, before=before: last.exists() and last.stat().st_mtime_ns != before, job)
            wait_for(lambda disk=disks[victim]: is_saving(disk), job) if number % 2 else time.sleep(
                moments.random() / 20
            )
            for process in job.processes if number % 3 == 0 else [job.processes[victim]]:
                process.kill()
            assert None not in job.exit_codes(30)  # the other host ends by itself
            half_written += bool(is_saving(disks[victim]))
        start("ab").results()
    assert half_written >= 3
    for disk in "ab":
        torch.testing.assert_close(weights(f"{disk}/run"), weights("calm/run"), rtol=0, atol=0)
