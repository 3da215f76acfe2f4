"""Other rules for EigenSign's step. `methods/rules.txt` lists the runs that compare them.

As in docs/eigensign.md, r is the momentum in the eigenbasis, and S scales each entry of the step by a power of its
eigenvalues. To even out a matrix is to bring its singular values closer together by Newton-Schulz steps, as Muon does.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from signsvrg import EigenSign
from signsvrg.local_steps.outer_step import _POLYNOMIAL, orthogonalized
from signsvrg.optim.eigenbasis import relative_eigenvalues, step_lengths


def unit(matrices: Tensor) -> Tensor:
    """Scales each matrix to a root mean square of 1."""
    return matrices / matrices.square().mean(dim=(1, 2), keepdim=True).sqrt().clamp(min=1e-30)


def even(matrices: Tensor, steps: int | None) -> Tensor:
    """So many Newton-Schulz steps on rows of equal length, or with None all five steps as Muon takes them."""
    if steps is None:
        return unit(torch.stack([orthogonalized(matrix) for matrix in matrices]))
    is_tall, (a, b, c) = matrices.shape[1] > matrices.shape[2], _POLYNOMIAL
    x = torch.nn.functional.normalize(matrices.mT if is_tall else matrices, dim=2)
    for step in range(steps):
        gram = x @ x.mT
        square = gram @ gram
        if not step:  # a bound on the largest eigenvalue
            top = square.norm(dim=(1, 2), keepdim=True).sqrt().clamp(min=1e-12)
            x, gram, square = x / top.sqrt(), gram / top, square / top**2
        x = torch.baddbmm(x, c * square + b * gram, x, beta=a)
    return unit(x.mT if is_tall else x)


class Candidate(EigenSign):
    """With its defaults it is EigenSign, wherever the gradient has full rank.

    Args:
        steps: the number of Newton-Schulz steps for the sign, and that for r. None takes Muon's five.
        power: the power of the eigenvalues in S.
        muon_share: the weight of the evened r in the step, from 0 to 1. The sign has the rest.
        takes_sign: False evens out r alone, once each column is scaled by its eigenvalue to the `power`.
    """

    def __init__(
        self,
        params: Any,
        steps: Sequence[int | None] = (0, 0),
        power: float = -1 / 8,
        muon_share: float = 0.0,
        takes_sign: bool = True,
        **settings: Any,
    ) -> None:
        super().__init__(params, **settings)
        self._evening, self._power, self._muon_share, self._takes_sign = steps, power, muon_share, takes_sign

    def _against_noisy_signs(self, parameters: Sequence[Tensor], stack: Any, r: Tensor, amplitude: Any) -> Tensor:
        rows, columns = (relative_eigenvalues(stack.diagonals(f"{side}_covariance")) for side in ("left", "right"))
        if self._takes_sign:
            signs = unit(even(r.sign(), self._evening[0]) * (rows * columns.mT) ** self._power)
            step = unit(signs.lerp(even(r, self._evening[1]), self._muon_share))
        else:
            step = even(r * columns.mT**self._power, None)
        return -step / (step_lengths(rows) * step_lengths(columns).mT)  # EigenSign goes on to apply its own S
