"""Choose the rows that span a low-rank kernel, as many as its accuracy needs."""

from typing import Literal

import numpy as np
from scipy.linalg import lapack, solve_triangular

from didbayes.arrays import Floats, Ints
from didbayes.gp.kernels import Kernel
from didbayes.gp.linalg import product
from didbayes.gp.settings import GP

_ALWAYS_EXACT_ROWS = 700
_ALWAYS_EXACT_SHARED_ROWS = 250
_NEVER_EXACT_ROWS = 8_000
_MOST_CANDIDATES = 10_000
# However weak a signal is, the features keep most of it.
_WEAKEST_SIGNAL = 5.0
_PROPOSALS = 96
_ROUNDING = 1e-13


def pivots_if_cheaper(
    inputs: Floats,
    noise: float,
    gp: GP,
    training_rows: int,
    cell_rows: int,
    use: Literal["search", "cell", "shared"],
) -> Ints | None:
    """Row numbers of the low-rank solver's pivots, or None where the exact solver should run.

    Features that are "shared" by many cells pay for themselves on fewer rows.
    """
    may_be_exact = gp.solver == "auto" and cell_rows <= _NEVER_EXACT_ROWS
    shared = use == "shared" and may_be_exact
    always_exact = _ALWAYS_EXACT_SHARED_ROWS if shared else _ALWAYS_EXACT_ROWS
    small = training_rows <= always_exact and cell_rows <= 3 * always_exact
    if gp.solver == "exact" or (may_be_exact and small):
        return None
    # Past half the rows, features cost as much as the matrix they stand in for. A search must also
    # check and renew its pivots, which brings that down to a third.
    enough = max(training_rows // (3 if use == "search" else 2), cell_rows // 4)
    break_even = enough if may_be_exact else gp.max_rank + 1
    if gp.solver == "low_rank" and small:
        noise = min(noise, 1.0) / 20  # On so few rows, more features cost nothing.
    pivots = choose_pivots(gp.chosen_kernel(), inputs, noise, min(gp.max_rank, break_even))
    return None if len(pivots) == break_even else pivots


def choose_pivots(kernel: Kernel, inputs: Floats, noise: float, max_rank: int) -> Ints:
    """Rows whose Nyström features leave a mean residual variance under the kernel's accuracy.

    This is a pivoted Cholesky factorisation in blocks. Proposals are drawn in proportion to their
    residual variance: always taking the largest would spend the rank on outliers. The generator
    is fixed, so the kernel does not depend on the user's seed.
    """
    rng = np.random.default_rng(0)
    candidates = rng.permutation(len(inputs))[:_MOST_CANDIDATES]
    points = inputs[candidates]
    max_rank = min(max_rank, len(points))
    # Half the allowance is kept for rows that were not candidates.
    allowance = (
        kernel.accuracy * min(noise, _WEAKEST_SIGNAL) * (1.0 if len(points) == len(inputs) else 0.5)
    )
    tolerance = max(allowance, _ROUNDING)
    features = np.empty((max_rank, len(points)))
    residual = np.ones(len(points))
    pivots: list[int] = []
    while len(pivots) < max_rank and residual.mean() > tolerance:
        rank = len(pivots)
        priority = residual / rng.standard_exponential(len(points))
        proposed = _largest(priority, min(_PROPOSALS, rank + 8))
        known = features[:rank, proposed]
        block = kernel.correlation(points[proposed], points[proposed]) - known.T @ known
        lower, order, accepted, _ = lapack.dpstrf(block, tol=residual.mean(), lower=True)
        accepted = min(accepted, max_rank - rank)
        if accepted == 0:
            break
        order = order[:accepted] - 1
        rows = kernel.correlation(points[proposed[order]], points)
        if rank:
            rows -= product(known[:, order].T, features[:rank])
        rows = solve_triangular(lower[:accepted, :accepted], rows, lower=True, check_finite=False)
        features[rank : rank + accepted] = rows
        residual = np.maximum(residual - np.einsum("ij,ij->j", rows, rows), 0.0)
        pivots.extend(proposed[order])
    return candidates[pivots]


def _largest(values: Floats, count: int) -> Ints:
    """Their positions, largest first, without sorting the rest."""
    least = np.partition(values, -count)[-count] if count < len(values) else -np.inf
    candidates = np.flatnonzero(values >= least)
    return candidates[np.argsort(-values[candidates], kind="stable")[:count]]


def independent_pivots(kernel: Kernel, pivots: Floats) -> tuple[Floats, Floats]:
    """The pivots that are not redundant at these length-scales, and their Cholesky factor."""
    matrix = kernel.correlation(pivots, pivots)
    lower, order, rank, _ = lapack.dpstrf(matrix.T, tol=_ROUNDING, lower=True, overwrite_a=True)
    return pivots[order[:rank] - 1], np.asfortranarray(np.tril(lower[:rank, :rank]))
