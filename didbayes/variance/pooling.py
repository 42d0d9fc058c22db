"""Join the variances of several blocks: their shared normals, and one Student scale."""

from collections.abc import Hashable, Iterable

import numpy as np
from scipy.special import stdtrit

from didbayes.arrays import Floats, count_distinct, ratio
from didbayes.joint.estimates import ByCluster, Placed, TreatedMeans, add_up
from didbayes.joint.factors import NO_FACTOR, Factor, cluster_factor, factors_beside
from didbayes.joint.influence import OWN, REMAINDER, ErrorTerms, Kind, Normals
from didbayes.variance.borrowing import Borrowing, Source

# Student's t has a finite kurtosis, and so a stable simulated s.d., only above 4.
_LEAST_DOF = 5.0
_OWN = "own"

_ByKey = dict[Hashable, list[Placed]]


class Pooled:
    """`direct` and `borrowed` are scaled so that their squares add up (method.md, equation 12)."""

    def __init__(self, sources: list[Source]) -> None:
        self._sources = sources
        self._borrowing = borrowing = Borrowing(sources)
        on_direct = np.sqrt(borrowing.direct_share)
        on_borrowed = np.sqrt((1 - borrowing.direct_share) * borrowing.noisier)
        self._direct = []
        self._borrowed = []
        cohorts_of: dict[tuple[int, ...], set[int]] = {}
        for source, run in zip(sources, borrowing.runs.slices, strict=True):
            variance = source.variance
            self._direct.append(variance.direct.times(on_direct[run]))
            self._borrowed.append(variance.borrowed.times(on_borrowed[run]))
            for key in variance.borrowers:
                cohorts_of.setdefault(key, set()).add(source.cohort)
        self._recurring = {key for key, cohorts in cohorts_of.items() if len(cohorts) > 1}

    def factors(self, others: list[Placed], stretch: float = 1.0) -> list[Factor]:
        """Independent factors; `others` are more terms on the clusters' own normals."""
        return _stretched(map(cluster_factor, self._terms(others).values()), stretch)

    def factors_of_means(
        self, others: list[Placed], means: list[TreatedMeans], stretch: float = 1.0
    ) -> list[Factor]:
        """The errors of each source's `means`: first on the normals of `factors`, then on more."""
        on_shared, on_new = self._terms_of_means(means)
        pairs = [
            factors_beside(placed, on_shared[key]) if key in on_shared else (NO_FACTOR, NO_FACTOR)
            for key, placed in self._terms(others).items()
        ]
        shared, rest = zip(*pairs, strict=True)
        return _stretched([*shared, *rest, *map(cluster_factor, on_new.values())], stretch)

    def influence(self, others: list[Placed], width: int = 1) -> ErrorTerms:
        """The terms behind `factors`. Each source has `width` estimands."""
        return {self._normals(key, width): terms for key, terms in self._terms(others).items()}

    def influence_of_means(self, means: list[TreatedMeans], width: int = 1) -> ErrorTerms:
        """The terms behind `factors_of_means`."""
        on_shared, on_new = self._terms_of_means(means)
        terms = {self._normals(key, width): terms for key, terms in on_shared.items()}
        return terms | {Normals(Kind.PRIVATE, (key, width)): terms for key, terms in on_new.items()}

    def _normals(self, key: Hashable, width: int) -> Normals:
        if key == _OWN:
            return OWN
        if isinstance(key, tuple):
            return Normals(Kind.BORROWED, key, key[:1], width)
        treated = [
            s.variance.direct.clusters for s in self._sources if key in (s.cohort, REMAINDER)
        ]
        return Normals(
            Kind.BORROWED, key, tuple(np.unique(np.concatenate(treated)).tolist()), width
        )

    def _terms_of_means(self, means: list[TreatedMeans]) -> tuple[_ByKey, _ByKey]:
        """Those on the effects' normals, and those on new ones."""
        on_shared: _ByKey = {}
        on_new: _ByKey = {}
        for kind in range(len(means[0].columns) // len(self._sources[0].columns)):
            of_kind = [_one_kind(*pair, kind) for pair in zip(self._sources, means, strict=True)]
            terms = self._borrowing.terms_of_means([m.term for m in of_kind])
            for source, (columns, _), mean in zip(self._sources, of_kind, terms, strict=True):
                on_shared.setdefault(_OWN, []).append(Placed(columns, mean.direct))
                for key, share in self._owners_of_noise(source).items():
                    with_effect = Placed(columns, mean.with_effect.times(np.sqrt(share)))
                    on_shared.setdefault(key, []).append(with_effect)
                    apart = Placed(columns, mean.apart.times(np.sqrt(share)))
                    on_new.setdefault((key, kind), []).append(apart)
        return on_shared, on_new

    def _terms(self, others: list[Placed]) -> _ByKey:
        """By the normals that they load on."""
        terms: _ByKey = {_OWN: list(others)}
        for source, direct, modelled in zip(
            self._sources, self._direct, self._borrowed, strict=True
        ):
            columns = source.columns
            terms[_OWN] += [Placed(columns, term) for term in (source.variance.controls, direct)]
            for key, share in self._owners_of_noise(source).items():
                part = modelled if share == 1 else modelled.times(np.sqrt(share))
                terms.setdefault(key, []).append(Placed(columns, part))
            if len(source.variance.remainder.clusters):
                terms.setdefault(REMAINDER, []).append(Placed(columns, source.variance.remainder))
        return terms

    def dof(self, weights: Floats) -> Floats:
        """Welch's, for each combination (column) of the distribution's columns (equation 14)."""
        by_column = weights[np.concatenate([source.columns for source in self._sources])]
        pools: dict[int, list[int]] = {}
        for number in np.flatnonzero(self._borrowing.runs.sum(by_column.any(axis=1))).tolist():
            pools.setdefault(self._sources[number].pool, []).append(number)
        parts = (self._parts(numbers, by_column) for numbers in pools.values())
        variances, dofs, available = map(np.concatenate, zip(*parts, strict=True))
        shares = ratio(variances, variances.sum(axis=0))
        welch = ratio(1.0, (shares**2 / (dofs + 2)).sum(axis=0)) - 2
        # Welch's figure is noisy, so only a want of clusters takes it below the least.
        least = np.clip(available.sum(axis=0), 1.0, _LEAST_DOF)
        used = (self._sources[number].variance for numbers in pools.values() for number in numbers)
        clusters = [
            term.clusters for variance in used for term in (variance.direct, variance.controls)
        ]
        most = max(count_distinct(np.concatenate(clusters)) - 1, 1)
        return np.where(shares.any(axis=0), np.minimum(np.maximum(welch, least), most), most)

    def _owners_of_noise(self, source: Source) -> dict[Hashable, float]:
        """What a cluster borrows in several cohorts is one noise. The rest is the cohort's own."""
        shares: dict[Hashable, float] = {
            key: share
            for key, share in source.variance.borrowers.items()
            if share > 0 and key in self._recurring
        }
        rest = 1 - sum(shares.values())
        return {source.cohort: rest, **shares} if rest > 1e-9 else shares

    def _parts(self, numbers: list[int], weights: Floats) -> tuple[Floats, Floats, Floats]:
        """For each cohort of a pool and then its controls: the variance, its dof, and the most.

        `weights` have a row for each column of each source.
        """
        totals = self._borrowing.totals
        runs = self._borrowing.runs
        masses = runs.sum(weights)
        direct_dofs, control_inverses, model_inverses = (
            runs.sum(values[:, None] * weights)
            for values in (totals.direct_dof, 1 / totals.controls_dof, 1 / totals.model_dof)
        )
        cohorts: dict[int, list[int]] = {}
        for number in numbers:
            cohorts.setdefault(self._sources[number].cohort, []).append(number)

        def variance_of(terms: list[ByCluster], members: list[int]) -> Floats:
            return add_up([terms[k].combined(weights[runs.slices[k]]) for k in members]).squares()

        variances = [variance_of(self._direct, members) for members in cohorts.values()]
        dofs = [ratio(direct_dofs[k].sum(axis=0), masses[k].sum(axis=0)) for k in cohorts.values()]
        borrowed = sum(variance_of(self._borrowed, members) for members in cohorts.values())
        # What is borrowed rests on the controls' residuals, so the two err together.
        controls = [source.variance.controls for source in self._sources]
        variances.append(variance_of(controls, numbers) + borrowed)
        share = ratio(variances[-1] - borrowed, variances[-1]) ** 2
        of_controls, of_model = (
            ratio(inverses[numbers].sum(axis=0), masses[numbers].sum(axis=0))
            for inverses in (control_inverses, model_inverses)
        )
        together = ratio(1.0, share * of_controls + (1 - share) * of_model)
        return (
            np.array(variances),
            np.array([*dofs, together]),
            np.array([*dofs, ratio(1.0, of_model)]),
        )


def student_tails(dof: float) -> tuple[float, float]:
    """The degrees of freedom to draw with, and a stretch that restores the 95% quantile."""
    drawn = max(dof, _LEAST_DOF)
    return drawn, float(stdtrit(dof, 0.975) / stdtrit(drawn, 0.975))


def _stretched(factors: Iterable[Factor], stretch: float) -> list[Factor]:
    return [Factor(columns, stretch * loadings) for columns, loadings in factors]


def _one_kind(source: Source, means: TreatedMeans, kind: int) -> Placed:
    run = slice(kind * len(source.columns), (kind + 1) * len(source.columns))
    influence = ByCluster(means.influence.clusters, means.influence.values[:, run])
    return Placed(means.columns[run], influence)
