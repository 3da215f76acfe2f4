"""Every averager under every driver, against the exact mean. That includes a codec that only this file knows."""

import pytest
import torch
from helpers.fits import At, Net, fit, flat, gap, network
from helpers.processes import on_hosts, once
from torch.distributed.fsdp import fully_shard

from signsvrg import SVRGShardedStrategy, SVRGStrategy
from signsvrg.codecs import AVERAGERS
from signsvrg.codecs.base import Averager, Mean
from signsvrg.comm.link import LAST

STEPS, LR = 30, 0.05
DRIVERS = {
    "buckets": (SVRGStrategy, {}),
    "rounds": (SVRGStrategy, {"sync_every": 3, "overlap_steps": 2}),
    "shards": (SVRGShardedStrategy, {}),
}
# How far the weights may end from those of the exact mean, as a share of the way that they have come.
CODECS = {"fp16": 1e-3, "bfloat16": 1e-3, "powersgd": 0.25, "topk": 0.25}


class BFloat16(Averager):
    """All that a new codec has to write."""

    bits = 16

    def __init__(self, parameters, topology, settings):
        super().__init__(parameters, topology, settings)
        self.sizes = [like.numel() for like in self.layouts]
        self.residual = torch.zeros(sum(self.sizes), device=self.home)

    def average(self, values):
        wanted = values + self.residual
        arrival = self.topology.between.all_gather((sent := wanted.bfloat16()).view(torch.uint8))
        yield LAST
        values.copy_(arrival().view(torch.bfloat16).float().mean(dim=0))
        return Mean(values, [(self.residual, wanted - sent)])

    def residuals_of(self, index):
        return [self.residual.split(self.sizes)[index]]

    def state_dict(self):
        return {"residual": self.residual.clone()}

    def load_state_dict(self, state):
        self.residual.copy_(state["residual"])


class Model(Net):
    def __init__(self):
        super().__init__(lambda: network(dtype=torch.float32), lambda weights: torch.optim.SGD(weights, LR))

    def configure_model(self):
        if self.device_mesh is not None:
            fully_shard(self.net, mesh=self.device_mesh["data_parallel"])


def every_pair():
    AVERAGERS["bfloat16"] = BFloat16
    found = {}
    for driver, (kind, given) in DRIVERS.items():
        for name in ("allreduce", *CODECS):

            def strategy(kind=kind, name=name, given=given):
                return kind(name, island_size="node", topk_density=0.25, powersgd_rank=8, **given)

            path = f"{driver}-{name}.ckpt"
            save = At({10: lambda trainer, path=path: trainer.save_checkpoint(path)})
            whole = fit(strategy(), STEPS, Model(), callbacks=[save])
            resumed = fit(strategy(), STEPS, Model(), resume=path)
            found[driver, name] = flat(whole), flat(resumed), whole.strategy.link_bits_sent
    return found


@once
def outcomes():
    return on_hosts(2, 2, every_pair)


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("codec", CODECS)
def test_it_follows_the_exact_mean_in_fewer_bits_and_resumes_exactly(driver, codec):
    exact, _, exact_bits = outcomes()[0][driver, "allreduce"]
    weights, resumed, bits = outcomes()[0][driver, codec]
    assert 0 < gap(weights, exact, flat(Model())) < CODECS[codec]
    assert 0 < bits < 0.55 * exact_bits
    assert torch.equal(resumed, weights)
    assert all(torch.equal(rank[driver, codec][0], weights) for rank in outcomes())


@pytest.mark.parametrize("name", ["fp16", "powersgd", "topk"])
def test_a_codec_without_the_drift_correction_is_refused_before_any_rank_starts(name):
    with pytest.raises(ValueError, match="no drift correction"):
        SVRGStrategy(name, sync_every=4, correct_drift=True)
