"""Stores what the installed signsvrg writes, before a release's code changes. Add the programs that are new in it.

PYTHONPATH=tests:studies/timing python tests/helpers/releases/write_release.py tests/released/vN
"""

import json
import os
import signal
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import release_programs as programs
import torch
from helpers.processes import Job
from helpers.runs import command

import signsvrg


def _store(out):
    out.mkdir(parents=True)
    os.chdir(out)
    endings = {"runs": {}}
    for name in programs.ESTIMATOR_LOOPS:
        torch.save(programs.estimator_loop(name, range(16)), f"{name}.pt")
        endings[name] = programs.estimator_loop(name, range(30))["model"]
    layer = torch.nn.Linear(2, 2)
    whole = [make(layer.parameters()) for make in programs.OPTIMIZERS.values()]
    torch.save([*whole, signsvrg.EigenSign(torch.nn.Linear(2, 2).parameters(), 0.1)], "pickled.pt")
    endings["auto"] = programs.on_two_hosts(programs.fit_on_hosts, "auto", None, "auto.ckpt").results()
    for name, overrides in programs.OPTIMIZER_RUNS.items():
        with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
            Job(1, command, *overrides).results()
            (folder,) = Path("runs").iterdir()
            result = json.loads((folder / "result.json").read_text())
            endings["runs"][name] = folder.name, torch.load(folder / "checkpoints/last.ckpt")["state_dict"], result
        os.environ["STOP_AT_STEP"] = "14"
        assert Job(1, command, *overrides).exit_codes() == [128 + signal.SIGTERM]
        del os.environ["STOP_AT_STEP"]
    for lock in out.glob("runs/*/.lock"):
        lock.unlink()
    torch.save(endings, "endings.pt")


if __name__ == "__main__":
    _store(Path(sys.argv[1]).resolve())
