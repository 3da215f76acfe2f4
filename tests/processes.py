"""Real processes that start at once: forks of a server that has the heavy imports behind it."""

import multiprocessing
import os
import socket
import tempfile
import time
from pathlib import Path

import torch

CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(["warm_imports"])


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def _main(function, arguments, environment, folder, output):
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(folder)
    torch.set_num_threads(1)
    torch.save(function(*arguments), output)
    if torch.distributed.is_initialized():
        torch.distributed.barrier()


class Job:
    """`ranks` processes, in the environment that torchrun gives them."""

    def __init__(self, ranks, function, *arguments):
        # The fork server does not get pytest's path otherwise.
        paths = [*os.environ.get("PYTHONPATH", "").split(os.pathsep), str(Path(__file__).parent)]
        os.environ["PYTHONPATH"] = os.pathsep.join(dict.fromkeys(filter(None, paths)))
        self._outputs = tempfile.TemporaryDirectory()
        shared = {
            "MASTER_ADDR": "127.0.0.1",
            "MASTER_PORT": str(free_port()),
            "WORLD_SIZE": str(ranks),
            "LOCAL_WORLD_SIZE": str(ranks),
            "GROUP_RANK": "0",
            "TORCHELASTIC_RUN_ID": "test",
            "GLOO_SOCKET_IFNAME": socket.if_indextoname(1),
        }
        self.processes = []
        for rank in range(ranks):
            own = shared | {"RANK": str(rank), "LOCAL_RANK": str(rank)} if ranks > 1 else {}
            where = (dict(os.environ) | own, Path.cwd(), Path(self._outputs.name) / str(rank))
            self.processes.append(CONTEXT.Process(target=_main, args=(function, arguments, *where)))
            self.processes[-1].start()

    def exit_codes(self, timeout=240):
        """None for a process that had to be killed."""
        deadline = time.monotonic() + timeout
        for process in self.processes:
            process.join(max(deadline - time.monotonic(), 0))
        codes = [process.exitcode for process in self.processes]
        self.kill()
        return codes

    def kill(self):
        for process in self.processes:
            process.kill()
            process.join()

    def results(self):
        deadline = time.monotonic() + 240
        while None in (codes := [process.exitcode for process in self.processes]) and time.monotonic() < deadline:
            if any(codes):  # the others would wait for it
                break
            time.sleep(0.02)
        assert self.exit_codes(0) == [0] * len(self.processes)
        paths = [Path(self._outputs.name) / str(rank) for rank in range(len(self.processes))]
        return [torch.load(path, weights_only=False) for path in paths]


def on_ranks(ranks, function, *arguments):
    return Job(ranks, function, *arguments).results()
