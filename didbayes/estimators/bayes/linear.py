"""A block's estimates as Σ cᵢyᵢ, in the form that the variance rule takes."""

from typing import NamedTuple

import numpy as np

from didbayes.arrays import Floats
from didbayes.cells.block import Block
from didbayes.cells.group_effects import GroupEffects
from didbayes.estimators.bayes.contribution import Contribution, effects, unit_effects
from didbayes.variance.rows import Rows, centre_by_function
from didbayes.variance.runs import Runs


class LinearEstimates(NamedTuple):
    """`values` and `imbalance` are estimands × cells, and `coefficients` rows × estimands × cells.

    Rows and `residuals` are in the order of the block's groups. `shares` are the target's.
    """

    block: Block
    values: Floats
    coefficients: Floats
    residuals: list[Floats]
    imbalance: Floats
    shares: Floats


def as_linear(block: Block, fits: list[Contribution]) -> LinearEstimates:
    values = effects(block, fits)
    shares = fits[0].shares
    signed = list(zip(block.signs, (fit.terms for fit in fits), strict=True))
    parts = [
        *(-sign * terms.weights.transpose(1, 0, 2) for sign, terms in signed),
        shares[..., None],
    ]
    width = max(part.shape[2] for part in parts)
    coefficients = np.concatenate([part.repeat(width // part.shape[2], axis=2) for part in parts])
    if block.target.levels is not None:
        change = GroupEffects(block, with_target=False, with_slopes=True).cancelling(coefficients)
        outcomes = np.concatenate([group.outcomes for group in block.groups])
        values = values + np.einsum("ikm,im->km", change, outcomes)
        coefficients += change
    residuals = [*(terms.residuals for _, terms in signed), unit_effects(block, fits)]
    imbalance = np.zeros(values.shape) + sum(sign**2 * terms.variance for sign, terms in signed)
    return LinearEstimates(block, values, coefficients, residuals, imbalance, shares[:, 0])


def stack_rows(linear: list[LinearEstimates], *, by_function: bool = False) -> Rows:
    """For the ATT of blocks of one shape; or `by_function`, for the other estimands.

    Each group's residuals are centred on their weighted means, one for each function.
    """
    blocks = [one.block for one in linear]
    groups = [group for block in blocks for group in block.groups]
    runs = Runs.of_lengths(list(map(len, groups)))
    each = len(groups) // len(blocks)
    estimands = slice(1, None) if by_function else slice(1)
    coefficients = np.concatenate([one.coefficients[:, estimands] for one in linear])
    basis = np.concatenate([group.estimands[:, estimands] for group in groups])
    if by_function:
        coefficients = coefficients.mean(axis=2, keepdims=True)
        # A group that serves every function whole has ones, which must sum to one too.
        basis /= np.maximum(basis.sum(axis=1, keepdims=True), 1.0)
    weights = np.concatenate([part for block in blocks for part in block.weights])
    residuals = np.concatenate([part for one in linear for part in one.residuals])
    smoother, residuals = centre_by_function(residuals, weights, basis, runs)
    if groups[0].precision is not None:
        weights /= np.concatenate([group.precision for group in groups])  # type: ignore[misc]
    units = np.concatenate([group.units for group in groups])
    numbers = runs.spread(np.arange(len(groups)) % each)
    return Rows(
        coefficients=coefficients,
        residuals=residuals,
        basis=basis,
        smoother=smoother,
        weights=weights,
        units=units,
        clusters=np.concatenate([group.clusters for group in groups]),
        groups=numbers,
        treated=numbers == each - 1,
        past=np.concatenate([group.past for group in groups]),
        halves=units % 2 if groups[0].levels is not None and each == 2 else None,
        starts=runs.starts[::each],
    )
