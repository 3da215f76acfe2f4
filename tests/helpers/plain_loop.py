"""The regression task of `oracle` in a plain PyTorch loop with `VarianceReducer`."""

import copy

from helpers.oracle import PERIOD, Regression
from signsvrg import VarianceReducer


def train(module, data, window=1, scaler=None, model=None, epochs=2, **options):
    optimizer, steps = module.configure_optimizers(), []
    reducer = VarianceReducer(
        model or module,
        optimizer,
        lambda batch: (model or module)(batch),
        data,
        every_n_steps=PERIOD,
        scaler=scaler,
        **{"coefficient": 1} | options,
    )
    for number, batch in enumerate(batch for _ in range(epochs) for batch in data):
        reducer.backward(batch, weight=1 / window, accumulate=number % window > 0)
        if number % window == window - 1:
            if scaler:
                scaler.unscale_(optimizer)
            v = {name: p.grad.clone() for name, p in module.net.named_parameters()}
            steps.append({"state": copy.deepcopy(module.net.state_dict()), "batches": module.seen, "v": v})
            module.seen = []
            scaler.step(optimizer) if scaler else optimizer.step()
            if scaler:
                scaler.update()
    return steps


class Plain(Regression):
    def forward(self, batch):
        return self.loss(*batch)


def entry_of(state):
    """What a plain loop's `state_dict` holds under its rank's key."""
    ((entry,),) = state.values()
    return entry
