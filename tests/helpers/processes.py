"""Real processes that start at once: forks of a server that has the heavy imports behind it."""

import functools
import multiprocessing
import os
import socket
import tempfile
import time
import warnings
from pathlib import Path

import cluster
import torch

CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(["helpers.warm_imports"])


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def _main(function, arguments, environment, folder, output, host):
    if host:
        host.enter()
    os.environ.clear()
    os.environ.update(environment)
    folder.mkdir(exist_ok=True)
    os.chdir(folder)
    torch.set_num_threads(1)
    torch.save(function(*arguments), output)
    if torch.distributed.is_initialized():
        torch.distributed.barrier()


class Job:
    """`ranks` processes, in the environment that torchrun gives them.

    Each `per_host` of them are a host, which may have a working folder in `disks` and a network namespace in `hosts`.
    """

    def __init__(self, ranks, function, *arguments, per_host=None, disks=None, hosts=None):
        per_host = per_host or ranks
        # The fork server does not get pytest's path otherwise.
        paths = [*os.environ.get("PYTHONPATH", "").split(os.pathsep), str(Path(__file__).parents[1])]
        paths += [str(Path(__file__).with_name("releases")), str(Path(cluster.__file__).parent)]
        os.environ["PYTHONPATH"] = os.pathsep.join(dict.fromkeys(filter(None, paths)))
        self._outputs = tempfile.TemporaryDirectory()
        shared = {
            "MASTER_ADDR": hosts[0].address if hosts else "127.0.0.1",
            "MASTER_PORT": str(free_port()),
            "WORLD_SIZE": str(ranks),
            "LOCAL_WORLD_SIZE": str(per_host),
            "TORCHELASTIC_RUN_ID": "test",
            "GLOO_SOCKET_IFNAME": cluster.INTERFACE if hosts else socket.if_indextoname(1),
        }
        self.processes = []
        for rank in range(ranks):
            host, local_rank = divmod(rank, per_host)
            place = {"RANK": str(rank), "LOCAL_RANK": str(local_rank), "GROUP_RANK": str(host)}
            environment = dict(os.environ) | (shared | place if ranks > 1 else {})
            folder = Path.cwd() / (disks[host] if disks else "")
            where = (environment, folder, Path(self._outputs.name) / str(rank), hosts and hosts[host])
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


def on_hosts(hosts, per_host, function, *arguments):
    return Job(hosts * per_host, function, *arguments, per_host=per_host).results()


def warned(action):
    """Returns the action's result and the texts of its warnings, which pytest does not see in another process."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return action(), [str(each.message) for each in caught]


def once(start):
    """For ranks that many tests share. Unlike `functools.cache`, it does not start them again after a failure."""

    @functools.cache
    def attempt(*arguments):
        try:
            return start(*arguments), None
        except Exception as error:
            return None, error

    def shared(*arguments):
        found, error = attempt(*arguments)
        if error:
            raise error
        return found

    return shared
