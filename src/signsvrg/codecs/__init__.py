"""How the islands average a vector: exactly, or compressed with error feedback.

Start with `base.py`, the interface, and then read `topk.py`, the shortest codec. A new codec is a subclass of
`Averager` in a file of its own, and a line in `AVERAGERS`. It then works at every step, in rounds and on shards.
"""

from signsvrg.codecs.base import Averager, Floats, HalfFloats
from signsvrg.codecs.bits import OneBit, TwoBits
from signsvrg.codecs.powersgd import PowerSGD
from signsvrg.codecs.topk import TopK
from signsvrg.comm.settings import Settings

AVERAGERS: dict[str, type[Averager]] = {
    "allreduce": Floats,
    "onebit": OneBit,
    "twobit": TwoBits,
    "fp16": HalfFloats,
    "powersgd": PowerSGD,
    "topk": TopK,
}


def averager_type(settings: Settings) -> type[Averager]:
    """Raises if the settings name none, or one that cannot do what they ask for."""
    if (kind := AVERAGERS.get(settings.exchange)) is None:
        user = "Local steps cannot travel by" if settings.local else "A sharded model cannot use"
        raise ValueError(f"{user} exchange={settings.exchange!r}. Use one of: {', '.join(map(repr, AVERAGERS))}.")
    if settings.correct_drift and not kind.corrects_drift:
        raise ValueError(
            f"exchange={settings.exchange!r} has no drift correction. Use exchange='twobit', or drop correct_drift."
        )
    return kind
