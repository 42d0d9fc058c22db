"""What the process is told about the clusters, and how it leaves one out."""

import numpy as np

from didbayes.arrays import Floats, Grouping, Ints, number_rows, ratio, standardise
from didbayes.gp.model import HeldOut, Linearisation
from didbayes.gp.row_noise import RowNoise
from didbayes.variance.components import Components, fit_components, some_outcomes

_FOLDS = 5
# A shock that adds less than this share to a cluster mean's variance changes no fit.
_NEGLIGIBLE_SHOCK = 0.1
# Rows that are alike in all else are copies if their outcomes differ this much less often than
# those of any two rows do.
_RARELY = 0.1


def noise_components(
    inputs: Floats, outcomes: Floats, weights: Floats, clusters: Ints
) -> Components:
    """Those of a linear fit's residuals, with the shock rounded so that cells share their work."""
    grouping = Grouping(clusters)
    count = len(grouping.distinct)
    if count == 1 or count == len(clusters):
        grouping = Grouping(np.arange(len(clusters)))
        count = len(clusters)
        if np.ptp(weights) == 0:
            return Components(0.0, 1.0, (0.0,))
    outcomes = some_outcomes(outcomes)
    residuals = _cross_validated(
        standardise(np.asfortranarray(inputs)), outcomes, grouping.position % _FOLDS, count
    )
    components = fit_components(residuals, weights, [grouping.position])
    (shock,) = components.shocks
    if shock * len(clusters) < _NEGLIGIBLE_SHOCK * count:
        return components._replace(shocks=(0.0,))
    return components._replace(shocks=(2.0 ** round(np.log2(shock)),))


def _cross_validated(inputs: Floats, outcomes: Floats, folds: Ints, clusters: int) -> Floats:
    """In-sample residuals would credit a cluster's dummy or covariate with its shock."""
    design = np.vstack([np.ones(len(inputs)), inputs.T]).T
    residuals = outcomes - outcomes[0]
    ridge = np.diag(np.append(0.0, np.full(inputs.shape[1], len(inputs) / clusters)))
    gram = design.T @ design + ridge
    moments = design.T @ residuals
    slopes = np.zeros((_FOLDS, *moments.shape))
    for fold in range(folds.max() + 1):
        in_fold = design.T * (folds == fold)
        slopes[fold] = np.linalg.solve(gram - in_fold @ design, moments - in_fold @ residuals)
    return residuals - (design @ slopes)[folds, np.arange(len(folds))]


def find_copies(inputs: Floats, outcomes: Floats, clusters: Ints) -> Grouping | None:
    """Group the rows that repeat one another within a cluster, unless chance could explain them.

    Such rows would show a noise of zero, and short length-scales would then take on the real noise.
    """
    alike = number_rows(np.column_stack([inputs, clusters]), sort=False)
    repeats = len(alike) - alike.max() - 1
    if repeats == 0:
        return None
    values = number_rows(some_outcomes(outcomes), sort=False)
    same = number_rows(np.column_stack([alike, values]), sort=False)

    def pairs(numbers: Ints) -> float:
        counts = 1.0 * np.bincount(numbers)
        return float(counts @ (counts - 1))

    by_chance = 1 - pairs(values) / (len(values) * (len(values) - 1))
    if 1 - pairs(same) / pairs(alike) >= _RARELY * by_chance:
        return None
    return Grouping(number_rows(np.column_stack([alike, outcomes]), sort=False))


def clusters_to_leave_out(clusters: Ints) -> Ints:
    """A group that lies in one cluster can only leave out a row at a time."""
    grouping = Grouping(clusters)
    return grouping.position if len(grouping.distinct) > 1 else np.arange(len(clusters))


class LevelKept:
    """Held-out predictions whose level is that of all the clusters (method.md, equation 6).

    Without a heavy cluster the level would be far off, which would move the estimate. And a level
    that a cluster shares with the target cancels only if all residuals are centred alike.
    """

    def __init__(self, held_out: HeldOut, noise: RowNoise, clusters: Ints) -> None:
        self._held_out = held_out
        self._noise = noise
        self._clusters = Grouping(clusters)
        precision = noise.precision(np.ones(len(noise)))
        self._shares = ratio(precision, precision.sum())[:, None]
        self.residuals: Floats = held_out.residuals - self._summed(
            self._shares * held_out.residuals
        )

    def linearise(self, functional: Floats) -> Linearisation:
        direct = self._shares * self._summed(functional[:, None])
        weights, contrast = self._held_out.linearise(functional - direct[:, 0])
        weights += direct
        return Linearisation(weights, contrast)

    def expected_squares(self, weights: Floats) -> tuple[Floats, Floats]:
        """As the variance rule sees them, once it has restored what the level hides."""
        level = self._shares * self._summed(weights)
        reduced = weights - level / (1 + np.sqrt(np.abs(1 - self._summed(self._shares))))
        in_residuals, noise = self._held_out.expected_squares(reduced)
        whole = noise * ratio(self._noise.variance(weights), self._noise.variance(reduced))
        return np.maximum(in_residuals + noise - whole, 0.0), whole

    def _summed(self, values: Floats) -> Floats:
        return self._clusters.totals(values)
