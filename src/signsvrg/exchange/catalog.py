"""The exchanges by name."""

from signsvrg.exchange.base import Exchange
from signsvrg.exchange.half import Half
from signsvrg.exchange.onebit import OneBit
from signsvrg.exchange.powersgd import PowerSGD
from signsvrg.exchange.signs import MajorityVote, MeanOfSigns

EXCHANGES: dict[str, type[Exchange]] = {
    "allreduce": Exchange,
    "mean": MeanOfSigns,
    "vote": MajorityVote,
    "onebit": OneBit,
    "fp16": Half,
    "powersgd": PowerSGD,
}
