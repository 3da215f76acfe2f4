"""Hosts on one machine: network namespaces on a bridge, with a rate and a delay. Needs Linux, root and iproute2.

A delay also needs vde_switch and wirefilter, since not every kernel has netem.
"""

import ctypes
import json
import os
import secrets
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

INTERFACE = "link0"
_CLONE_NEWNET = 0x40000000


def _run(command: str) -> str:
    return subprocess.run(command.split(), check=True, stdout=subprocess.PIPE, text=True).stdout


def can_make_hosts() -> bool:
    tools = shutil.which("ip") and shutil.which("unshare")
    return bool(tools) and os.geteuid() == 0 and not subprocess.run(["unshare", "--net", "--mount", "true"]).returncode


def bits_from_here() -> int:
    """What the interface of the calling process's host has sent."""
    line = next(line for line in Path("/proc/thread-self/net/dev").read_text().splitlines() if INTERFACE in line)
    return 8 * int(line.partition(":")[2].split()[8])


@dataclass(frozen=True)
class Host:
    switch: str
    number: int

    @property
    def name(self) -> str:
        return f"{self.switch}-{self.number}"

    @property
    def address(self) -> str:
        return f"192.0.2.{self.number + 1}"  # it exists only among these namespaces

    def command(self, *words: object) -> list[str]:
        return ["ip", "netns", "exec", self.name, *map(str, words)]

    def enter(self) -> None:
        """Moves the calling thread here, and the threads that it starts later."""
        with Path("/run/netns", self.name).open() as namespace:
            if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), _CLONE_NEWNET):
                raise OSError(ctypes.get_errno(), f"cannot enter {self.name}")

    def bits_sent(self) -> int:
        return 8 * json.loads(_run(f"ip -n {self.name} -j -s link show {INTERFACE}"))[0]["stats64"]["tx"]["bytes"]

    def silence(self) -> None:
        """Its packets vanish, and nobody is told."""
        _run(f"ip -n {self.switch} link set port{self.number} nomaster")


def _delay(stack: ExitStack, switch: str, port: str, milliseconds: float) -> str:
    """Puts a delay, each way, behind the port. Returns the port at its other end."""
    if not all(map(shutil.which, ("vde_switch", "wirefilter"))):
        raise SystemExit("A delay needs vde_switch and wirefilter. On Debian, install vde-switch and vde-wirefilter.")
    near, far, socket = f"{port}a", f"{port}b", Path(stack.enter_context(tempfile.TemporaryDirectory()), "hub")
    _run(f"ip -n {switch} link add {port}-bridge up type bridge")
    for tap in (near, far):
        _run(f"ip -n {switch} tuntap add {tap} mode tap")
        _run(f"ip -n {switch} link set {tap} txqueuelen 10000 up")
    for end in (port, near):
        _run(f"ip -n {switch} link set {end} master {port}-bridge up")
    for program in (
        f"vde_switch --hub --tap {near} --sock {socket}",
        f"wirefilter -v {socket}:tap://{far} -d {milliseconds}",
    ):
        command = ["ip", "netns", "exec", switch, *program.split()]
        process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL)
        stack.enter_context(process)
        stack.callback(process.kill)
        while not (socket / "ctl").exists() and process.poll() is None:
            time.sleep(0.05)
        if process.poll() is not None:  # the hosts would wait for each other until they time out
            raise SystemExit(f"`{program}` has ended; its error is above.")
    return far


@contextmanager
def hosts(count: int, rate: str | None = None, round_trip_ms: float = 0) -> Iterator[list[Host]]:
    """`rate` is each host's way out, such as 10mbit. The round trip is between the first host and any other."""
    switch = f"signsvrg-{secrets.token_hex(3)}"
    made = [Host(switch, number) for number in range(count)]
    with ExitStack() as stack:
        for name in (switch, *(host.name for host in made)):
            _run(f"ip netns add {name}")
            stack.callback(_run, f"ip netns delete {name}")
        _run(f"ip -n {switch} link add bridge0 up type bridge")
        for host in made:
            port = f"port{host.number}"
            _run(f"ip link add {INTERFACE} netns {host.name} type veth peer name {port} netns {switch}")
            if round_trip_ms and host.number:
                port = _delay(stack, switch, port, round_trip_ms / 2)
            _run(f"ip -n {switch} link set {port} master bridge0 up")
            _run(f"ip -n {host.name} address add {host.address}/24 dev {INTERFACE}")
            _run(f"ip -n {host.name} link set {INTERFACE} up")
            _run(f"ip -n {host.name} link set lo up")
            if rate:
                _run(f"tc -n {host.name} qdisc add dev {INTERFACE} root tbf rate {rate} burst 64kb latency 50ms")
        yield made
