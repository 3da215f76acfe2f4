"""Each of our optimizers on a small network, in a plain loop."""

import numpy as np
import torch

from signsvrg import AdaptiveSignSVRG, EFSignSGD, SignSGD, SignSGDPlus, SignSVRG, VarianceReducer

MAKERS = {
    "signsgd": lambda p, **k: SignSGD(p, 0.01, **k),
    "signum": lambda p, **k: SignSGD(p, 0.01, momentum=0.9, **k),
    "plus": lambda p, **k: SignSGDPlus(p, 0.01, bound=0.5, **k),
    "ef": lambda p, **k: EFSignSGD(p, 0.1, **k),
    "adaptive": lambda p, **k: AdaptiveSignSVRG(p, 0.01, **k),
    "signsvrg": lambda p, **k: SignSVRG(p, 0.01, period=np.float64(3), **k),
}


def vector(values):
    return torch.nn.Parameter(torch.tensor(values, dtype=torch.float64))


class Run:
    def __init__(self, name, seed):
        torch.manual_seed(0)
        self.model, self.batches = torch.nn.Linear(6, 3), list(torch.randn(7, 4, 6))
        self.optimizer = MAKERS[name](self.model.named_parameters(), seed=seed)
        self.reducer = VarianceReducer(self.model, self.optimizer, self.loss, self.batches, progress_bar=False)

    def loss(self, batch):
        return (self.model(batch) - batch[:, :3]).square().mean()

    def train(self, steps):
        for step in steps:
            self.reducer.backward(self.batches[step % 7])
            self.optimizer.step()
