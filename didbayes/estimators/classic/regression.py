"""Least squares with fixed effects. Dummies are never made dense."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from didbayes.arrays import Flags, Floats, Grouping, Ints, ratio
from didbayes.joint.estimates import ByCluster
from didbayes.solvers import symmetric_eigen

_NEGLIGIBLE = 1e-9


def dummies_of(codes: Ints, count: int) -> Any:
    """Rows × `count`, sparse. A negative code has no dummy."""
    rows = np.flatnonzero(codes >= 0)
    return sparse.csr_array((np.ones(len(rows)), (rows, codes[rows])), (len(codes), count))


class Combinations(NamedTuple):
    """Weights on the groups' effects (sparse) and the other coefficients, with a column each."""

    on_groups: Any
    on_dummies: Floats
    on_covariates: Floats


class Estimated(NamedTuple):
    """Some combinations, each cluster's term in their errors, and which are identified."""

    values: Floats
    influence: ByCluster
    identified: Flags


class _Effects(NamedTuple):
    """The fit of some columns on the fixed effects alone."""

    of_groups: Floats
    of_dummies: Floats
    residuals: Floats


class Regression:
    """The `outcome` on an effect for each of the `groups`, sparse `dummies` and `covariates`.

    `groups` has a column for each group, as `dummies_of` gives.
    """

    def __init__(
        self, outcome: Floats, groups: Any, dummies: Any, covariates: Floats, weights: Floats
    ) -> None:
        self._groups = groups
        self._dummies = dummies
        self._weights = weights
        self._per_weight = sparse.diags(ratio(1.0, groups.T @ weights))
        weighted = sparse.diags(weights) @ dummies
        sums = groups.T @ weighted
        self._dummy_means = self._per_weight @ sums
        squares = (dummies.T @ weighted).toarray()
        scales = np.sqrt(np.diag(squares))
        scales = np.where(scales > 0, scales, 1.0)
        gram = (squares - (sums.T @ self._dummy_means).toarray()) / np.outer(scales, scales)
        values, vectors = symmetric_eigen(gram)
        vectors = vectors / scales[:, None]
        kept = values > 1e-11
        self._inverse_root = vectors[:, kept] / np.sqrt(values[kept])
        self._undetermined = vectors[:, ~kept] / np.abs(vectors[:, ~kept]).max(axis=0)

        self._of_outcome = self._remove_effects(outcome[:, None])
        self._of_covariates = self._remove_effects(covariates)
        self._prepare_covariates(covariates)
        within = self._of_outcome.residuals[:, 0]
        self._slopes = self._whitening @ (self._whitened.T @ (weights * within))
        self.residuals = within - self._of_covariates.residuals @ self._slopes

    def _prepare_covariates(self, covariates: Floats) -> None:
        root = np.sqrt(self._weights)[:, None]
        within = self._of_covariates.residuals
        spread = np.linalg.norm(root * (covariates - covariates[:1]), axis=0)
        left = np.linalg.norm(root * within, axis=0)
        self.absorbed = np.flatnonzero((left <= _NEGLIGIBLE * spread) | (spread == 0))
        left[self.absorbed] = 0.0
        triangle = np.linalg.qr(ratio(root * within, left), mode="r")
        _, values, vectors = np.linalg.svd(triangle) if left.size else (None, left, np.eye(0))
        rank = np.count_nonzero(values > _NEGLIGIBLE)
        self._whitening = ratio(vectors[:rank].T / values[:rank], left[:, None])
        self._whitened = within @ self._whitening
        sizes = np.where(left > 0, left, spread) / np.linalg.norm(root)
        self._collinear = vectors[rank:].T / np.where(sizes > 0, sizes, 1.0)[:, None]

    def _solve(self, right: Floats) -> Floats:
        return self._inverse_root @ (self._inverse_root.T @ right)

    def _remove_effects(self, columns: Floats) -> _Effects:
        weights = self._weights[:, None]
        means = self._per_weight @ (self._groups.T @ (weights * columns))
        demeaned = columns - self._groups @ means
        of_dummies = self._solve(self._dummies.T @ (weights * demeaned))
        shifts = self._dummy_means @ of_dummies
        residuals = demeaned - self._dummies @ of_dummies + self._groups @ shifts
        return _Effects(means - shifts, of_dummies, residuals)

    def predict(self, groups: Any, dummies: Any, covariates: Floats) -> Floats:
        """The fit at other rows."""

        def effects_at(effects: _Effects) -> Floats:
            return groups @ effects.of_groups + dummies @ effects.of_dummies

        within = covariates - effects_at(self._of_covariates)
        return effects_at(self._of_outcome)[:, 0] + within @ self._slopes

    def estimate(self, wanted: Combinations, clusters: Ints) -> Estimated:
        """By Frisch, Waugh and Lovell's theorem. No small-sample factor is applied."""

        def combined(effects: _Effects) -> Floats:
            return wanted.on_groups.T @ effects.of_groups + wanted.on_dummies.T @ effects.of_dummies

        net_of_groups = wanted.on_dummies - (self._dummy_means.T @ wanted.on_groups).toarray()
        net_of_effects = wanted.on_covariates - combined(self._of_covariates).T
        values = combined(self._of_outcome)[:, 0] + self._slopes @ net_of_effects
        doubts = [self._undetermined.T @ net_of_groups, self._collinear.T @ net_of_effects]
        identified = np.abs(np.vstack(doubts)).max(axis=0, initial=0.0) < 1e-6

        by_cluster = Grouping(clusters)
        scores = by_cluster.matrix(self._weights * self.residuals)
        of_groups = scores @ self._groups
        of_dummies = scores @ self._dummies - of_groups @ self._dummy_means
        influence = of_dummies @ self._solve(net_of_groups)
        influence += (of_groups @ (self._per_weight @ wanted.on_groups)).toarray()
        influence += (scores @ self._whitened) @ (self._whitening.T @ net_of_effects)
        return Estimated(values, ByCluster(by_cluster.distinct, influence), identified)
