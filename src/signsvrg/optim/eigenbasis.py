"""The bases in which EigenSign and the solver take their signs: how they are applied, and how they are renewed.

A side of a matrix is cut into equal blocks, each with a covariance and an orthogonal basis of its own. So the state
of one side of n matrices has the shape (n, blocks, size, size). A covariance is kept in its own basis, where it is
nearly diagonal, and its diagonal estimates its eigenvalues at no cost.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from signsvrg.optim.stepping import Ranks

_SHORT_BLOCKS = 4  # the longer side's blocks are this many times shorter than max_side
_WIDEST, _SMALL_BLOCK = 2, 64  # and at most this many times the shorter side, unless they are small anyway
_MOST_STATE = 6  # values for each weight, where AdamW keeps 2
_DAMPING = 1e-3  # of the mean eigenvalue
_LENGTH_POWER = -1 / 8  # chosen on the text benchmark
_BATCH_VALUES = 2**24  # a batch's temporary tensors each take about this many
_BATCHED_EIGH = 32  # the largest side that CUDA's eigh solves in batches before PyTorch 2.12 (pytorch#175585)
_QR_STEPS = 3
_QR_SHIFT = 1e-6  # of the trace. A Cholesky factor squares the condition number, which float64 must still hold.

Item = TypeVar("Item")


class Side(NamedTuple):
    """The rows or the columns of a stack of matrices."""

    basis: Tensor
    covariance: Tensor


def relative_eigenvalues(diagonals: Tensor) -> Tensor:
    """From the covariances' diagonals: over their mean, kept away from zero, and with the shape (n, length, 1)."""
    values = diagonals.flatten(1).clamp(min=0).add_(torch.finfo(diagonals.dtype).tiny)
    return values.div_(values.mean(dim=1, keepdim=True)).add_(_DAMPING)[..., None]


def step_lengths(eigenvalues: Tensor) -> Tensor:
    """A mild power of the relative eigenvalues, with a root mean square of 1."""
    squares = eigenvalues.pow(2 * _LENGTH_POWER)
    return squares.div_(squares.mean(dim=1, keepdim=True)).sqrt_()


def observe_(covariances: Tensor, matrices: Tensor, weight: Tensor) -> None:
    """Moves each covariance towards that of its matrix's rows, by its share in `weight`."""
    blocks = matrices.unflatten(1, covariances.shape[1:3])
    covariances.lerp_(blocks @ blocks.mT, weight[..., None])


def new_sides(like: Tensor, count: int, rows: int, columns: int, max_side: int, has_peaks: bool) -> tuple[Side, Side]:
    """Both start in the standard basis. Cutting up the longer side saves most of the work and the memory.

    It also trains better: a gradient's rank is at most its shorter side, so it says little of a far larger covariance.
    """
    shorter, longer = sorted((rows, columns))
    longer_block = min(max(max_side // _SHORT_BLOCKS, 1), max(_WIDEST * shorter, _SMALL_BLOCK))

    def values_kept() -> int:
        (a, size_a), (b, size_b) = _blocks(shorter, max_side), _blocks(longer, longer_block)
        return rows * columns + 2 * (a * size_a**2 + b * size_b**2) + has_peaks * a * size_a * b * size_b

    while longer_block > 1 and values_kept() > _MOST_STATE * rows * columns:
        longer_block -= 1

    def side(length: int, is_longer: bool) -> Side:
        basis = identity_basis(like, count, length, longer_block if is_longer else max_side)
        return Side(basis, torch.zeros_like(basis))

    return side(rows, rows > columns), side(columns, rows <= columns)


def _blocks(length: int, largest: int) -> tuple[int, int]:
    """How many there are, and their size."""
    return (blocks := -(-length // largest)), -(-length // blocks)


def mended_(basis: Tensor) -> Tensor:
    """A block that has been zeroed, as by a warm restart of the optimizer, becomes the standard basis again."""
    basis.diagonal(dim1=-2, dim2=-1).add_(~basis[..., 0, :].any(dim=-1, keepdim=True))
    return basis


def rounding_scales(sizes: Tensor, left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """For each rotated row and column, how large the entries are that go into it, as a share of the largest.

    `sizes` are the matrices' absolute values. So one huge feature's rounding errors are not held against the others.
    """

    def of_side(peaks: Tensor, basis: Tensor) -> Tensor:
        shares = peaks / peaks.amax(dim=1, keepdim=True).clamp_(min=torch.finfo(peaks.dtype).tiny)
        padded = torch.nn.functional.pad(shares.square_(), (0, padded_length(basis) - shares.shape[1]))
        return _multiply(padded[..., None], basis.square().mT).sqrt_()

    return of_side(sizes.amax(dim=2), left), of_side(sizes.amax(dim=1), right)


def identity_basis(like: Tensor, count: int, length: int, largest_block: int) -> Tensor:
    blocks, size = _blocks(length, largest_block)
    return torch.eye(size, dtype=like.dtype, device=like.device).repeat(count, blocks, 1, 1)


def padded_length(basis: Tensor) -> int:
    """Of the side that it serves, which is padded with zeros so that its blocks are equal."""
    return basis.shape[1] * basis.shape[2]


def rotate(matrices: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """Q_Lᵀ M Q_R, of the padded matrices."""
    rows, columns = padded_length(left) - matrices.shape[1], padded_length(right) - matrices.shape[2]
    if rows or columns:
        matrices = torch.nn.functional.pad(matrices, (0, columns, 0, rows))
    return _multiply(_from_right(matrices, right), left.mT)


def rotate_back(matrices: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """Q_L M Q_Rᵀ."""
    return _multiply(_from_right(matrices, right.mT), left)


def _from_right(matrices: Tensor, blocks: Tensor) -> Tensor:
    """A wide matrix is multiplied twice as fast this way round, if the one block is contiguous."""
    return matrices @ blocks[:, 0] if blocks.shape[1] == 1 else _multiply(matrices.mT, blocks.mT).mT


def _multiply(matrices: Tensor, blocks: Tensor) -> Tensor:
    """From the left, by the block-diagonal matrices that have these blocks."""
    return (blocks @ matrices.unflatten(1, blocks.shape[1:3])).flatten(1, 2)


def renew_(sides: Sequence[Side], island: Ranks | None) -> None:
    """Turns each basis to its covariance's eigenvectors. It waits for the device.

    The ranks of `island` hold the same sides. Each decomposes a share of them, and sends the others its results.
    """
    shares = _share_out(sides, island.size if island else 1)
    kinds: dict[tuple[object, ...], list[Side]] = {}
    for side in shares[island.rank if island else 0]:
        kinds.setdefault((side.basis.shape[-1], side.basis.dtype, side.basis.device), []).append(side)
    for alike in kinds.values():
        for batch in in_batches(alike, lambda side: side.basis.numel()):
            _renew_batch_(batch)
    if island is None:
        return
    for member, share in enumerate(shares):
        if share and member != island.rank:  # a renewed covariance is diagonal, so only that travels
            torch._foreach_zero_([side.covariance for side in share])
        diagonals = [side.covariance.diagonal(dim1=2, dim2=3) for side in share]
        island.broadcast_([*(side.basis for side in share), *diagonals], member)


def _share_out(sides: Sequence[Side], ranks: int) -> list[list[Side]]:
    """The dearest first, each to the rank that has the least to do so far."""

    def cost(side: Side) -> int:
        return side.basis.numel() * side.basis.shape[-1]

    shares: list[list[Side]] = [[] for _ in range(ranks)]
    loads = [0] * ranks
    for side in sorted(sides, key=cost, reverse=True):
        rank = loads.index(min(loads))
        shares[rank].append(side)
        loads[rank] += cost(side)
    return shares


def in_batches(items: Sequence[Item], size: Callable[[Item], int]) -> Iterator[list[Item]]:
    """Large enough to keep a GPU busy, and small enough that their temporary copies are cheap."""
    batch, values = [], 0
    for item in items:
        batch.append(item)
        values += size(item)
        if values >= _BATCH_VALUES:
            yield batch
            batch, values = [], 0
    if batch:
        yield batch


def _renew_batch_(sides: Sequence[Side]) -> None:
    old, covariances = (torch.cat([each.flatten(0, 1) for each in tensors]) for tensors in zip(*sides, strict=True))
    is_slow = eigh_takes_turns(covariances.device) and covariances.shape[-1] > _BATCHED_EIGH
    values, vectors = (decompose_roughly if is_slow else decompose)(covariances)
    new = mended_(old) @ vectors
    # One Newton-Schulz step. Without it the rounding errors of all renewals would add up, and quickly so in TF32.
    new = torch.baddbmm(new, new, new.mT @ new, beta=1.5, alpha=-0.5)
    worked = (new.sum(dim=(1, 2)) + values.sum(dim=1)).isfinite()
    bases = torch.where(worked[:, None, None], new, old)
    diagonals = torch.where(worked[:, None], values, covariances.diagonal(dim1=1, dim2=2)).diag_embed()
    for tensors, results in zip(zip(*sides, strict=True), (bases, diagonals), strict=True):
        parts = results.split([each.shape[0] * each.shape[1] for each in tensors])
        torch._foreach_copy_(tensors, [part.view(each.shape) for part, each in zip(parts, tensors, strict=True)])


def decompose(covariances: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues and eigenvectors, with NaN for a matrix on which the solver fails."""
    try:
        return torch.linalg.eigh(covariances)
    except NotImplementedError:  # a Mac's GPU had none until 2026
        values, vectors = decompose(covariances.cpu())
        return values.to(covariances.device), vectors.to(covariances.device)
    except torch.linalg.LinAlgError:
        if len(covariances) == 1:
            failed = torch.full_like(covariances, torch.nan)
            return failed[:, 0], failed
    all_values, all_vectors = zip(*map(decompose, covariances.split(1)), strict=True)
    return torch.cat(all_values), torch.cat(all_vectors)


def eigh_takes_turns(device: torch.device) -> bool:
    """Whether it solves a batch's larger matrices one after the other, which takes seconds for a large model."""
    return device.type == "cuda" and torch.__version__ < "2.12"


def decompose_roughly(covariances: Tensor) -> tuple[Tensor, Tensor]:
    """Like `decompose`, by a few steps of the QR algorithm, which suffice for matrices that are nearly diagonal.

    Each Q comes from a Cholesky factor, since CUDA finds those in batches and its own QR takes turns too.
    """
    shifted = covariances.to(torch.float64, copy=True)
    diagonals = shifted.diagonal(dim1=1, dim2=2)
    shifted /= diagonals.sum(dim=1).clamp_(min=torch.finfo(covariances.dtype).tiny)[:, None, None]
    diagonals += _QR_SHIFT
    order = diagonals.argsort(dim=1, descending=True, stable=True)  # the order to which the algorithm tends
    vectors = shifted.gather(2, order[:, None].expand_as(shifted))
    for step in range(_QR_STEPS):
        columns = shifted @ vectors if step else vectors
        factors, failed = torch.linalg.cholesky_ex(columns.mT @ columns, upper=True)
        vectors = torch.linalg.solve_triangular(factors, columns, upper=True, left=False)
        vectors.masked_fill_(failed[:, None, None] != 0, torch.nan)
    vectors = vectors.to(covariances.dtype)
    return (vectors * (covariances @ vectors)).sum(dim=1), vectors
