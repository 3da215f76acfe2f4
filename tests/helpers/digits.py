"""The embedded digits and the benchmark's network on them, for a plain loop to compare a run with."""

from helpers.runs import configure, weights
from signsvrg.bench import models
from signsvrg.bench.feed import load_task

TRAIN, BATCHES, PARAMETERS = 1294, 11, 9610


def network_and_data(folder, split="train"):
    corpus = load_task(configure().data)
    network = models.mlp(corpus.shape, 10, [128]).double()
    network.load_state_dict({name.removeprefix("network."): value for name, value in weights(folder).items()})
    pixels, labels = getattr(corpus, split).__getitems__(range(len(getattr(corpus, split))))
    return network, (pixels - corpus.mean) / corpus.std, labels
