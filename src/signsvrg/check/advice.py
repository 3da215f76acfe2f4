"""Works out which setting suits a link."""

from typing import NamedTuple

from signsvrg.exchange.comm.speed import Speed
from signsvrg.exchange.drivers.rounds.auto import round_for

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
