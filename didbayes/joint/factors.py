"""A normal or Student distribution stored as loadings, so that only what is used is drawn."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import starmap, zip_longest
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import gammaincinv, ndtr, ndtri

from didbayes.arrays import CACHE_ENTRIES, Floats, Ints, as_slice, chunks, consecutive_runs, ratio
from didbayes.joint.distribution import Joint, times
from didbayes.joint.estimates import Placed
from didbayes.joint.influence import Influence
from didbayes.joint.weights import FEW_WEIGHTS
from didbayes.solvers import covariance_root

# Past this many columns, a covariance matrix costs more than the clusters that it replaces.
_MOST_COMPRESSED = 2_000


class Factor(NamedTuple):
    """Adds Z @ `loadings` to these (ascending) columns, with standard normals Z of its own."""

    columns: Ints
    loadings: Floats


NO_FACTOR = Factor(np.zeros(0, dtype=int), np.zeros((0, 0)))


def cluster_factor(terms: list[Placed]) -> Factor:
    """Σⱼ Zⱼ vⱼ, with one normal per cluster that all the terms share.

    Many clusters are replaced by a root of their covariance, which gives the same distribution.
    """
    columns = _columns_of(terms)
    clusters = _clusters_of(terms)
    if len(clusters) <= 2 * len(columns) or len(columns) > _MOST_COMPRESSED:
        return Factor(columns, stack(terms, clusters, columns))
    gram = np.zeros((len(columns), len(columns)))
    for part in chunks(len(clusters), 4_000_000 // len(columns)):
        stacked = stack(terms, clusters[part], columns)
        gram += stacked.T @ stacked
    return Factor(columns, covariance_root(gram))


def factors_beside(terms: list[Placed], others: list[Placed]) -> tuple[Factor, Factor]:
    """Further sums over the same clusters, which leave the draws of `terms` as they are.

    The first factor loads on the normals of `cluster_factor(terms)`. The second has what those
    cannot carry, and needs normals of its own.
    """
    root = cluster_factor(terms)
    columns = _columns_of(others)
    clusters = _clusters_of([*terms, *others])
    known = np.isin(clusters, _clusters_of(terms))
    if len(root.loadings) == known.sum():  # Each cluster still has its own normal.
        loadings = stack(others, clusters, columns)
        return Factor(columns, loadings[known]), Factor(columns, loadings[~known])
    across = np.zeros((len(root.columns), len(columns)))
    gram = np.zeros((len(columns), len(columns)))
    for part in chunks(len(clusters), 4_000_000 // (len(root.columns) + len(columns))):
        stacked = stack(others, clusters[part], columns)
        across += stack(terms, clusters[part], root.columns).T @ stacked
        gram += stacked.T @ stacked
    sds = np.linalg.norm(root.loadings, axis=0)[:, None]
    shared = np.linalg.lstsq(ratio(root.loadings.T, sds), ratio(across, sds), rcond=1e-7)[0]
    rest = gram - shared.T @ shared
    varies = np.diag(rest) > 1e-12 * np.diag(gram)
    return Factor(columns, shared), Factor(
        columns, covariance_root(rest * np.outer(varies, varies))
    )


def _columns_of(terms: list[Placed]) -> Ints:
    return np.unique(np.concatenate([placed.columns for placed in terms]))


def _clusters_of(terms: list[Placed]) -> Ints:
    return np.flatnonzero(np.bincount(np.concatenate([placed.term.clusters for placed in terms])))


def stack(terms: list[Placed], clusters: Ints, columns: Ints) -> Floats:
    """The terms' sum as clusters × columns, for a run of the clusters that they have."""
    stacked = np.zeros((len(columns), len(clusters)))
    row_of = np.zeros(clusters[-1] + 1, dtype=int)
    row_of[clusters] = np.arange(len(clusters))
    place_of = np.zeros(columns[-1] + 1, dtype=int)
    place_of[columns] = np.arange(len(columns))
    first, last = clusters[[0, -1]].tolist()
    for term_columns, (term_clusters, values) in terms:
        if len(term_clusters) and (term_clusters[0] < first or term_clusters[-1] > last):
            run = slice(*term_clusters.searchsorted([first, last + 1]))
            term_clusters, values = term_clusters[run], values[run]
        rows = as_slice(row_of[term_clusters])
        places = place_of[term_columns]
        if len(places) > 1 and isinstance(run_of_places := as_slice(places), slice):
            stacked[run_of_places, rows] += values.T
            continue
        for column, loadings in zip(places.tolist(), values.T, strict=True):
            stacked[column][rows] += loadings
    return stacked.T


def independent_factors(columns: Ints, variances: Floats | float) -> list[Factor]:
    """A normal of its own for each column that has such a variance."""
    sds = np.sqrt(np.broadcast_to(variances, len(columns)))
    return [Factor(columns[[k]], sds[[k], None]) for k in np.flatnonzero(sds)]


@dataclass(frozen=True)
class FactorDistribution(Joint):
    """Estimates plus t × Σ factors, where t = √(d/χ²) is common to a draw (equation 16).

    `dof` is d, and is infinite for a normal distribution. Under `closed_form`, moments and
    intervals are the normal distribution's own, and not those of the draws. A saved fit has its
    deviations `stored`, since another version of NumPy may give other normals for the seed.
    """

    estimates: Floats
    factors: list[Factor]
    size: int
    seed: int
    dof: float = np.inf
    closed_form: bool = False
    influence: Influence | None = None
    stored: Floats | None = None

    @cached_property
    def draws(self) -> Floats:
        draws = self.first_deviations(self.size)
        draws += self.estimates
        return draws

    @cached_property
    def root(self) -> Floats | None:
        return _stacked(self.factors, len(self.estimates)) if self.closed_form else None

    @property
    def normal(self) -> bool:
        return self.closed_form

    @property
    def count(self) -> int:
        return self.size

    def is_finite(self) -> bool:
        sums = [np.einsum("ij,ij->", factor.loadings, factor.loadings) for factor in self.factors]
        return bool(np.isfinite(self.estimates).all() and np.isfinite(sums).all())

    def select(self, columns: slice) -> "FactorDistribution":
        start, stop, _ = columns.indices(len(self.estimates))
        runs = (slice(*np.searchsorted(factor.columns, [start, stop])) for factor in self.factors)
        factors = [
            Factor(factor.columns[run] - start, factor.loadings[:, run])
            for factor, run in zip(self.factors, runs, strict=True)
        ]
        influence = self._influence_after(columns)
        stored = None if self.stored is None else self.stored[:, columns]
        estimates = self.estimates[columns]
        return replace(
            self, estimates=estimates, factors=factors, influence=influence, stored=stored
        )

    def linear(self, weights: Any) -> Joint:
        combined = FactorDistribution(
            times(self.estimates[None], weights)[0],
            self._combined(weights),
            self.size,
            self.seed,
            self.dof,
            self.closed_form,
            self._influence_after(weights),
            None if self.stored is None else times(self.stored, weights),
        )
        return DeferredDraws(combined)

    def exact_sd(self) -> Floats:
        variances = np.zeros(len(self.estimates))
        for columns, loadings in self.factors:
            variances[columns] += np.einsum("jk,jk->k", loadings, loadings)
        return np.sqrt(variances / (1 - 2 / self.dof))

    def rescaled(self, estimates: Floats, factors: Floats) -> "FactorDistribution":
        scaled = [
            Factor(columns, loadings * factors[columns]) for columns, loadings in self.factors
        ]
        influence = self._influence_after(factors)
        stored = None if self.stored is None else self.stored * factors
        return replace(
            self, estimates=estimates, factors=scaled, influence=influence, stored=stored
        )

    def first_deviations(self, count: int) -> Floats:
        if self.stored is not None:
            return self.stored[:count].copy(order="F")
        return self._deviations(self.factors, len(self.estimates), min(count, self.size))

    def scale_root(self, weights: Any) -> Floats:
        return _stacked(self._combined(weights), weights.shape[1])

    def scale_dof(self) -> float:
        return np.inf

    def has_normals_of(self, other: "FactorDistribution") -> bool:
        """Whether factors in the same place have the same normals, and both are read from draws."""
        if any(part.stored is not None or part.closed_form for part in (self, other)):
            return False
        return (self.seed, self.size, self.dof) == (other.seed, other.size, other.dof) and all(
            len(mine.loadings) == len(theirs.loadings)
            for mine, theirs in zip(self.factors, other.factors, strict=False)
            if len(mine.columns) and len(theirs.columns)
        )

    def _combined(self, weights: Any) -> list[Factor]:
        is_small = weights.shape[0] * weights.shape[1] <= FEW_WEIGHTS
        if is_small and sparse.issparse(weights):
            weights = weights.toarray()
        weights = weights if is_small else sparse.csr_array(weights)
        combined = []
        for columns, loadings in self.factors:
            part = weights[columns]
            if is_small:
                reached = part.any(axis=0).nonzero()[0]
                combined.append(Factor(reached, loadings @ part[:, reached]))
                continue
            reached = np.unique(part.indices)
            dense = part.nnz > 0.05 * len(columns) * len(reached)
            part = part[:, reached].toarray() if dense else part[:, reached]
            combined.append(Factor(reached, times(loadings, part)))
        return combined

    def _deviations(self, factors: list[Factor], width: int, count: int) -> Floats:
        """Each factor has its own stream, so any combination sees the same normals."""
        by_column = np.zeros((width, count))
        for number, (columns, loadings) in enumerate(factors):
            if not loadings.any():
                continue
            rng = np.random.default_rng([self.seed, 4, number])
            runs = consecutive_runs(columns)
            for part in chunks(count, _draws_at_once(max(loadings.shape))):
                drawn = loadings.T @ rng.standard_normal((part.stop - part.start, len(loadings))).T
                for places, run in runs:
                    by_column[run, part] += drawn[places]
        if np.isfinite(self.dof):
            by_column *= student_scales(self.dof, self.size, self.seed, count)
        return by_column.T


def _draws_at_once(length: int) -> int:
    """Those that fit in the cache, or enough to be worth a pass over the loadings."""
    return max(CACHE_ENTRIES // length, min(2_000_000 // length, 500))


class DeferredDraws(Joint):
    """Some terms of a factor distribution. They are drawn once, when any is first needed."""

    def __init__(self, source: FactorDistribution, columns: slice = slice(None)) -> None:
        self._source = source
        self._columns = columns
        self.estimates = source.estimates[columns]
        self.influence = source._influence_after(columns)

    @property
    def draws(self) -> Floats:
        return self._source.draws[:, self._columns]

    @property
    def root(self) -> Floats | None:
        root = self._source.root
        return None if root is None else root[:, self._columns]

    @property
    def normal(self) -> bool:
        return self._source.normal

    @property
    def count(self) -> int:
        return self._source.count

    def select(self, columns: slice) -> Joint:
        kept = range(len(self._source.estimates))[self._columns][columns]
        return DeferredDraws(self._source, slice(kept.start, kept.stop, kept.step))

    def exact_sd(self) -> Floats:
        return self._source.exact_sd()[self._columns]

    def plus(self, other: Joint) -> Joint:
        """Where the two load on the same normals, those are drawn once."""
        if not isinstance(other, DeferredDraws) or not self._source.has_normals_of(other._source):
            return super().plus(other)
        first, second = (part._source.select(part._columns) for part in (self, other))
        factors = list(starmap(_added, zip_longest(first.factors, second.factors)))
        both = replace(first, estimates=first.estimates + second.estimates, factors=factors)
        influence = self.influence and other.influence and self.influence.plus(other.influence)
        return Joint(both.estimates, both.draws, None, influence)


def _added(first: Factor | None, second: Factor | None) -> Factor:
    used = [factor for factor in (first, second) if factor is not None and len(factor.columns)]
    if len(used) < 2:
        return used[0] if used else NO_FACTOR
    columns = np.union1d(used[0].columns, used[1].columns)
    loadings = np.zeros((len(used[0].loadings), len(columns)))
    for factor in used:
        loadings[:, columns.searchsorted(factor.columns)] += factor.loadings
    return Factor(columns, loadings)


def student_scales(dof: float, count: int, seed: int, first: int | None = None) -> Floats:
    """√(d/χ²) at evenly spaced quantiles, in random order; they are interpolated for speed."""
    scores = _normal_scores(count)
    grid = np.linspace(scores[0], scores[-1], 41)
    half = dof / 2
    shuffled = np.random.default_rng([seed, 7]).permutation(scores)[:first]
    return np.exp(np.interp(shuffled, grid, np.log(half / gammaincinv(half, ndtr(grid))) / 2))


@lru_cache(maxsize=2)
def _normal_scores(count: int) -> Floats:
    return ndtri((np.arange(count) + 0.5) / count)


def _stacked(factors: list[Factor], width: int) -> Floats:
    used = [factor for factor in factors if len(factor.columns)]
    root = np.zeros((sum(len(factor.loadings) for factor in used), width))
    start = 0
    for columns, loadings in used:
        root[start : start + len(loadings), columns] = loadings
        start += len(loadings)
    return root
