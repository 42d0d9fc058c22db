"""Solve with each cluster's diagonal block of C⁻¹, which is how a cluster is left out of a fit."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from didbayes.arrays import CACHE_ENTRIES, Flags, Floats, Ints, as_slice, chunks
from didbayes.gp.linalg import CHUNK_ENTRIES, cholesky, cholesky_solve
from didbayes.gp.row_noise import RowNoise

# Past this many entries, the blocks' inverses are made again for each solve.
_KEPT_ENTRIES = 50_000_000
# Up to this size, inverting many blocks in one call beats factorising each.
_BATCHED_SIZE = 16


class Piece(NamedTuple):
    """Some clusters' rows, and the solve for their whitened values (outcomes last).

    A piece that is an `update` takes the values as they are, and gives what to add to Σ values.
    """

    rows: Ints | slice
    solve: Callable[[Floats], Floats]
    update: bool = False


class DiagonalBlocks:
    """`pieces()` solve with the blocks of the whitened C⁻¹, up to each outcome's `scale`."""

    def __init__(
        self,
        pieces: Callable[[], Iterator[Piece]],
        entries: float,
        row_noise: RowNoise,
        scale: Floats | float,
    ) -> None:
        self._pieces = partial(iter, list(pieces())) if entries <= _KEPT_ENTRIES else pieces
        self._row_noise = row_noise
        self._scale = scale

    def solve(self, values: Floats) -> Floats:
        scaled = values * self._scale
        whitened = self._row_noise.whiten_transposed(scaled, -1)
        updates = []
        for rows, solve, update in self._pieces():
            if update:
                updates.append((rows, solve(scaled[rows])))
            else:
                whitened[rows] = solve(whitened[rows])
        solved = self._row_noise.whiten(whitened, -1)
        for rows, values in updates:
            solved[rows] += values
        return solved


def by_size(clusters: Ints) -> list[Ints]:
    """Clusters × their rows, for each class of size: there can be a million clusters.

    Small clusters of like size are padded with -1, so that few batches hold them all.
    """
    sizes = np.bincount(clusters)
    if sizes.max() == 1:
        return [np.arange(len(clusters))[:, None]]
    order = np.argsort(clusters.astype(np.min_scalar_type(len(sizes))), kind="stable")
    starts = sizes.cumsum() - sizes
    padded = 2 ** np.ceil(np.log2(np.maximum(sizes, 1))).astype(int)
    classes = np.where(sizes > _BATCHED_SIZE, sizes, padded) * (sizes > 0)
    members = []
    for kind in np.unique(classes[classes > 0]):
        alike = np.flatnonzero(classes == kind)
        places = np.arange(sizes[alike].max())
        rows = order.take(starts[alike, None] + places, mode="clip")
        members.append(np.where(places < sizes[alike, None], rows, -1))
    return members


def dense_pieces(
    members: Ints, factor: Callable[[Ints], Floats], gains: Floats, identity: float
) -> Iterator[Piece]:
    """For the blocks of identity·I + Φ diag(gains) Φ', where `factor` gives rows of Φ."""
    size = members.shape[1]
    (rank, outcomes) = gains.shape
    if size == 1:
        for part in chunks(len(members), max(CACHE_ENTRIES // rank, rank)):
            diagonal = np.maximum(identity + factor(members[part, 0]) ** 2 @ gains, 1e-14)
            yield Piece(as_slice(members[part, 0]), partial(np.multiply, 1 / diagonal))
        return
    for part in chunks(len(members), CHUNK_ENTRIES // (size * max(rank, size * outcomes))):
        rows = members[part]
        real = rows >= 0
        features = factor(rows[real])
        if size > _BATCHED_SIZE:
            for cluster_rows, block in zip(
                rows, features.reshape(len(rows), size, rank), strict=True
            ):
                blocks = ((block * gain) @ block.T for gain in gains.T)
                yield Piece(
                    cluster_rows, partial(solve_each, [factor_block(b, identity) for b in blocks])
                )
            continue
        padded = np.zeros((len(rows), size, rank))
        padded[real] = features
        batch = np.stack([(padded * gain) @ padded.transpose(0, 2, 1) for gain in gains.T])
        batch += np.where(real, identity, 1.0)[..., None] * np.eye(size)
        yield Piece(rows[real], partial(_times_blocks, np.linalg.inv(batch), real))


def _times_blocks(blocks: Floats, real: Flags, values: Floats) -> Floats:
    padded = np.zeros(blocks.shape[:3])
    padded[:, real] = values.T
    return (blocks @ padded[..., None])[..., 0][:, real].T


def factor_block(matrix: Floats, shift: float) -> Floats:
    """The Cholesky factor of `matrix` + shift·I, with a ridge if rounding needs one."""
    for ridge in (0.0, *np.abs(matrix).max() * np.array([1e-12, 1e-9, 1e-6])):
        with suppress(np.linalg.LinAlgError):
            return cholesky(matrix.copy(), shift + ridge)
    return np.full_like(matrix, np.nan)  # The fit then reports an overflow.


def solve_each(factors: list[Floats], values: Floats) -> Floats:
    """Solve each outcome's column with its own Cholesky factor."""
    return np.column_stack([cholesky_solve(f, v) for f, v in zip(factors, values.T, strict=True)])
