"""Solve with each cluster's diagonal block of C⁻¹, which is how a cluster is left out of a fit."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from didbayes.arrays import Floats, Ints, as_slice, chunks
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
        self._row_noise, self._scale = row_noise, scale

    def solve(self, values: Floats) -> Floats:
        scaled = values * self._scale
        whitened, updates = self._row_noise.whiten_transposed(scaled, -1), []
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
    """For each size of cluster, the rows as clusters × size: there can be a million clusters."""
    sizes = np.bincount(clusters)
    if sizes.max() == 1:
        return [np.arange(len(clusters))[:, None]]
    rank = np.argsort(np.argsort(sizes, kind="stable")).astype(np.min_scalar_type(len(sizes)))
    order, counts = np.argsort(rank[clusters], kind="stable"), np.bincount(sizes)
    present = np.flatnonzero(counts[1:]) + 1
    parts = np.split(order, np.cumsum(present * counts[present])[:-1])
    return [part.reshape(-1, size) for part, size in zip(parts, present, strict=True)]


def dense_pieces(
    members: Ints, factor: Callable[[Ints], Floats], gains: Floats, identity: float
) -> Iterator[Piece]:
    """For the blocks of identity·I + Φ diag(gains) Φ', where `factor` gives rows of Φ."""
    size, (rank, outcomes) = members.shape[1], gains.shape
    for part in chunks(len(members), CHUNK_ENTRIES // (size * max(rank, size * outcomes))):
        rows = members[part]
        features = factor(rows.ravel())
        if size == 1:
            diagonal = np.maximum(identity + features**2 @ gains, 1e-14)
            yield Piece(as_slice(rows[:, 0]), partial(np.multiply, 1 / diagonal))
            continue
        features = features.reshape(len(rows), size, rank)
        if size > _BATCHED_SIZE:
            for own, block in zip(rows, features, strict=True):
                blocks = ((block * gain) @ block.T for gain in gains.T)
                yield Piece(own, partial(solve_each, [factor_block(b, identity) for b in blocks]))
            continue
        batch = np.stack([(features * gain) @ features.transpose(0, 2, 1) for gain in gains.T])
        yield Piece(rows, partial(_times_blocks, np.linalg.inv(batch + identity * np.eye(size))))


def _times_blocks(blocks: Floats, values: Floats) -> Floats:
    return (blocks @ values.transpose(2, 0, 1)[..., None])[..., 0].transpose(1, 2, 0)


def factor_block(matrix: Floats, shift: float) -> Floats:
    """The Cholesky factor of `matrix` + shift·I, with a ridge if rounding needs one."""
    for ridge in (0.0, *np.abs(matrix).max() * np.array([1e-12, 1e-9, 1e-6])):
        with suppress(np.linalg.LinAlgError):
            return cholesky(matrix.copy(), shift + ridge)
    return np.full_like(matrix, np.nan)  # The fit then reports an overflow.


def solve_each(factors: list[Floats], values: Floats) -> Floats:
    """Solve each outcome's column with its own Cholesky factor."""
    return np.column_stack([cholesky_solve(f, v) for f, v in zip(factors, values.T, strict=True)])
