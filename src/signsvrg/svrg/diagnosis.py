"""Measures how good the gradient estimate v is, in a pass over the data that leaves training as it was."""

import math
from collections.abc import Mapping
from functools import partial

import torch
from torch import Tensor

from signsvrg.norms import gradient_norms, summing_dtype
from signsvrg.optim.snapshot import Snapshot
from signsvrg.svrg.data import Draws
from signsvrg.svrg.extra_pass import ExtraPasses
from signsvrg.svrg.full_pass import delivered_loss, mixes_samples
from signsvrg.svrg.isolation import copy_batch, reseed


class _Spread:
    """The weighted mean of vectors and their summed variance. Welford's method keeps a small variance exact."""

    def __init__(self, zeros: Tensor) -> None:
        self.mean, self.weight, self._squares = zeros, 0.0, zeros.new_zeros(())

    def add(self, vector: Tensor, weight: float) -> None:
        self.weight += weight
        offset = vector - self.mean
        self.mean.add_(offset, alpha=weight / self.weight)
        self._squares += weight * (1 - weight / self.weight) * offset.square().sum()

    @property
    def variance(self) -> float:
        return float(self._squares) / self.weight if self.weight else 0.0


class Diagnosis:
    """The true gradient at the start of one step, and how far that step's g and v are expected to be from it."""

    def __init__(self, passes: ExtraPasses) -> None:
        self._passes, self._parameters, self._now = passes, passes.trainable(), passes.fill()
        self._truth = self._flat({})
        self._errors = {"g": 0.0, "v": 0.0, "bias": 0.0}
        self._figures: dict[str, float] = {}
        self.batches = 0  # that the step has averaged so far, on each rank

    def _flat(self, tensors: Mapping[Tensor, Tensor]) -> Tensor:
        parts = (tensors[p] if p in tensors else torch.zeros_like(p) for p in self._parameters)
        device = self._parameters[0].device
        wide = (part.detach().resolve_conj().to(device, summing_dtype(part)) for part in parts)
        return torch.cat([(torch.view_as_real(part) if part.is_complex() else part).flatten() for part in wide])

    def measure(self, snapshot: Snapshot, coefficients: tuple[float, float], scale: float, number: int) -> int:
        """Takes g and g̃ on every batch before the step `number`, and returns the gradient evaluations of all ranks.

        The loss gets the factor `scale`. v is g − α·g̃ + ρ·μ, with the `coefficients` α and ρ.
        """
        state, objective, (alpha, rho) = self._passes.state, self._passes.objective, coefficients
        link = self._passes.link and self._passes.link.uncounted()
        plain, corrected, samples = _Spread(self._flat({})), _Spread(self._flat({})), 0
        with state.replayed():
            reseed(number + ((link.rank + 1 if link else 1) << 32), state.devices)
            objective, draws = objective.afresh(), Draws(None)
            for index, item in enumerate(objective.full_pass(number, mixes_samples(state), draws)):
                if not item.weight:
                    continue
                samples += item.samples
                rewind = state.remember_generators()  # both get the same dropout masks, as in a step
                found = []
                for weights in snapshot, self._now:
                    rewind()
                    loss = partial(delivered_loss, objective, weights, copy_batch(item.batch), index)
                    found.append(self._passes.differentiate_unseen(weights, scale, loss))
                if found[1] is not None:
                    then, now = (self._flat(dict(terms or ())) / scale for terms in found)
                    plain.add(now, item.weight)
                    corrected.add(now.sub(then, alpha=alpha), item.weight)

        # A step averages one batch of each rank, so what sets the ranks' shards apart is no noise.
        means = [plain.mean * plain.weight, corrected.mean * plain.weight]
        sums = [plain.weight, samples, plain.variance, corrected.variance]
        if link:
            sums = link.sum_numbers(sums)
            link.sum_(means)
        weight, ranks = sums[0] or math.nan, link.size if link else 1
        self._truth, gain = means[0] / weight, (1 - alpha + rho) or math.nan  # v estimates `gain` times the gradient
        bias = (means[1] / weight + rho * self._flat(snapshot.gradient)) / gain - self._truth
        self._errors = {"g": sums[2] / ranks**2, "v": sums[3] / (gain * ranks) ** 2, "bias": float(bias.square().sum())}
        self._figures = {f"true_{name}": norm for name, norm in gradient_norms([self._truth]).items()}
        return 2 * int(sums[1])

    def figures(self) -> dict[str, float]:
        """Without those that are undefined, such as the sign's agreement before the weights have moved."""
        if "sign_agreement" not in self._figures:
            descent = self._flat(self._now.weights) - self._flat({p: p for p in self._parameters})
            products = descent.sign() * self._truth.sign()
            if counted := int(products.count_nonzero()):
                self._figures["sign_agreement"] = int((products > 0).sum()) / counted
        errors = self._errors
        ratio = (errors["v"] + max(self.batches, 1) * errors["bias"]) / (errors["g"] or math.nan)
        figures = self._figures | {"variance_ratio": ratio}
        return {name: value for name, value in figures.items() if math.isfinite(value)}
