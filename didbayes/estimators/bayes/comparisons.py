"""Fit each comparison of a cohort once, for all the blocks that have it.

In a triple difference every cohort that is not yet treated is a comparison of its own, so a
cohort's blocks differ only in which of them they have.
"""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import Any

import numpy as np

from didbayes.arrays import Ints
from didbayes.cells.block import BLOCK_VALUES, Block, Group, Pair
from didbayes.estimators.bayes.contribution import Contribution

# The positions of some cells, and their fit.
Piece = tuple[Ints, Contribution]


@dataclass
class _Use:
    """A comparison's place in one block."""

    block: Block
    position: int
    folds: Ints
    pieces: list[Piece] = field(default_factory=list)

    @property
    def groups(self) -> tuple[Group, Group]:
        return self.block.comparisons[self.position].group, self.block.target


def fit_comparisons(
    blocks: list[Block],
    folds_of: Callable[[Block], list[Ints]],
    fit: Callable[[Block, int, Pair, Ints], list[Piece]],
) -> Iterator[tuple[Block, list[Contribution]]]:
    """The blocks, in parts whose cells were fitted together in every comparison.

    `fit` takes a block, a position, that pair with the outcomes of all its blocks, and its folds.
    """
    waiting: dict[Any, list[_Use]] = {}
    queue = []
    for block in (blocks.pop(0) for _ in range(len(blocks))):  # Each is freed once it is done.
        uses = [_Use(block, *numbered) for numbered in enumerate(folds_of(block))]
        queue.append((block, [(use, waiting.setdefault(_identity(use), [])) for use in uses]))
        for use, alike in queue[-1][1]:
            alike.append(use)
    while queue:
        block, block_uses = queue.pop(0)
        for use, alike in block_uses:
            if not use.pieces:
                _fit_together(alike, fit)
        yield from _parts(block, [use.pieces for use, _ in block_uses])


def _identity(use: _Use) -> Any:
    """Equal for pairs that differ in their outcomes alone."""
    # Where groups recur with the same outcomes, it is the target that differs from cell to cell.
    if len(use.block.comparisons) == 1 or use.block.groups_recur:
        return id(use)
    arrays = (
        v
        for group in use.groups
        for v in (group.units, group.points, group.weights, group.estimands)
    )
    return hashlib.sha256(b"".join(values.tobytes() for values in (use.folds, *arrays))).digest()


def _fit_together(alike: list[_Use], fit: Callable[[Block, int, Pair, Ints], list[Piece]]) -> None:
    """The first of the uses that wait, and as many more as there is room for."""
    first = alike[0]
    ends = list(accumulate(len(use.block.cells) for use in alike))
    pair = first.block.pair(first.position)
    fitting = sum(end * pair.estimands.size <= BLOCK_VALUES for end in ends)
    uses = [alike.pop(0) for _ in range(max(fitting, 1))]
    if len(uses) > 1:
        outcomes = [np.concatenate([group.outcomes for group in use.groups]) for use in uses]
        pair = replace(pair, outcomes=np.hstack(outcomes))
    for positions, contribution in fit(first.block, first.position, pair, first.folds):
        start = 0
        for use, end in zip(uses, ends, strict=False):
            low, high = positions.searchsorted([start, end])
            if high > low:
                part = contribution.only(np.arange(low, high))
                use.pieces.append((positions[low:high] - start, part))
            start = end


def _parts(block: Block, pieces: list[list[Piece]]) -> Iterator[tuple[Block, list[Contribution]]]:
    if all(len(fits) == 1 for fits in pieces):
        yield block, [fits[0][1] for fits in pieces]
        return
    choices = np.empty((len(block.cells), len(pieces)), dtype=int)
    for position, fits in enumerate(pieces):
        for number, (cells, _) in enumerate(fits):
            choices[cells, position] = number
    for choice in np.unique(choices, axis=0):
        cells = np.flatnonzero((choices == choice).all(axis=1))
        chosen = (fits[number] for fits, number in zip(pieces, choice, strict=True))
        yield (
            block.only(cells),
            [fit.only(positions.searchsorted(cells)) for positions, fit in chosen],
        )
