"""The exchanges by name."""

from signsvrg.exchange.base import Exchange
from signsvrg.exchange.signs import MajorityVote, MeanOfSigns

EXCHANGES: dict[str, type[Exchange]] = {
    "allreduce": Exchange,
    "mean": MeanOfSigns,
    "vote": MajorityVote,
}
