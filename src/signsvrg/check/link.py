"""Measures the link between the hosts, and says which preset suits it."""

from collections.abc import Callable
from typing import NamedTuple

from signsvrg.comm.topology import Groups, Speed, Topology, measure
from signsvrg.local_steps.auto import round_for

_BEARABLE = 0.25  # of a step's own time
_BITS = {"allreduce": 32, "twobit": 2.1}


class Cluster(NamedTuple):
    hosts: int
    speed: Speed  # between them
    parameters: float

    def seconds(self, exchange: str) -> float:
        """For one mean over the hosts. On more than two, a message has two stages."""
        bits = _BITS[exchange] * self.parameters * 2 * (self.hosts - 1) / self.hosts
        stages = 2 * (self.hosts - 1) if exchange == "allreduce" else min(self.hosts - 1, 2)
        return self.speed.seconds(bits, stages)


def advice(cluster: Cluster, step_seconds: float) -> str:
    """The least compression whose traffic is bearable."""
    if cluster.seconds("allreduce") <= _BEARABLE * step_seconds:
        return 'strategy="ddp"'
    if cluster.seconds("twobit") <= step_seconds / 2:  # much of it hides behind the backward pass
        return 'strategy="svrg_slow_link"'
    sync_every, overlap_steps = round_for(step_seconds, cluster.seconds("twobit"))
    return f'strategy="svrg_auto", which should choose about {sync_every=} and {overlap_steps=}'


def report_link(
    topology: Topology, on_hosts: Groups, parameters: float, step_ms: float, say: Callable[[str], None]
) -> None:
    def say_speed(where: str, found: Speed) -> None:
        say(f"{where}: {found.rate / 1e6:,.0f} Mbit/s, and {1e3 * found.latency:.2f} ms for the least message")

    if len(on_hosts) == 1:
        say_speed("Inside the host", measure(topology.world))
        say("One host has no slow link to spare: use plain DDP. Start this on several hosts to measure theirs.")
        return
    if topology.inner.size > 1:
        say_speed("Inside a host", measure(topology.inner))
    cluster = Cluster(topology.between.size, measure(topology.between), parameters)
    say_speed("Between hosts", cluster.speed)
    for name in ("allreduce", "twobit"):
        say(f"  {name}: about {1e3 * cluster.seconds(name):,.1f} ms for {parameters:,.0f} parameters")
    say(f"For steps of {step_ms:g} ms, use: {advice(cluster, step_ms / 1e3)}")
    say("Give your own model's figures with --parameters and --step-ms.")
