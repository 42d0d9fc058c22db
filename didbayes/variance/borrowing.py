"""What the treated of one subgroup learn from the others about their noise."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from didbayes.arrays import Floats, Ints, ratio
from didbayes.joint.estimates import ByCluster
from didbayes.variance.rule import Variance
from didbayes.variance.runs import Runs
from didbayes.variance.totals import Totals

# The belief that the treated are as noisy as the controls is worth this many treated clusters.
_AS_NOISY = 10.0
_RULED_OUT = 1e-3


class Source(NamedTuple):
    """A variance and the `columns` that it adds to. Those of one `cohort` borrow the same noise.

    Each column has a `subgroup` of the treated, which learns how noisy it is from the other
    subgroups with that `kind` of column. Effects that vary add noise only after treatment.
    Sources of different `pool`s have different controls.
    """

    columns: Ints
    variance: Variance
    cohort: int
    subgroups: Ints
    kinds: Ints
    pool: int = 0


class MeanTerms(NamedTuple):
    """The loadings of a treated mean, which go with those of an effect.

    `direct` is on the clusters' own normals, `with_effect` on those that the effect borrows, and
    `apart` on new ones.
    """

    direct: ByCluster
    with_effect: ByCluster
    apart: ByCluster


class Borrowing:
    """How much noise each column borrows. Arrays have the columns of each source in turn.

    Attributes
    ----------
    lent
        How much noisier than the model the *other* subgroups are (method.md, equation 13).
    noisier
        The same, lowered towards one as far as the treated's own residuals rule it out.
    direct_share
        The weight that is then left for the treated's own estimate of their variance.
    """

    def __init__(self, sources: list[Source]) -> None:
        self._sources = sources
        self.runs = Runs.of_lengths([len(source.columns) for source in sources])
        self.totals = totals = Totals.side_by_side(source.variance.totals for source in sources)
        self.lent = self._over_model(totals.direct, 1.0)
        self.noisier = _plausible(totals, self.lent)
        self.direct_share = totals.direct_share(self.noisier)

    def terms_of_means(self, influences: list[ByCluster]) -> list[MeanTerms]:
        """Equations 12 and 13 for the covariance of each effect with a mean over its treated units.

        The model gives the mean no error. So the rule holds for every combination of the two, such
        as the one behind their ratio, and each effect keeps its own variance.
        """
        totals = self.totals
        share = self.direct_share
        variances = [source.variance for source in self._sources]
        means = [m.times(v.inflation) for v, m in zip(variances, influences, strict=True)]
        effects = [_on_clusters(v.direct, m) for v, m in zip(variances, means, strict=True)]
        products = np.concatenate(
            [(u * mean.values).sum(axis=0) for u, mean in zip(effects, means, strict=True)]
        )
        lent_products = self._over_model(products, 0.0)
        lent_squares = self._over_model(np.concatenate([mean.squares() for mean in means]), 0.0)
        # A floor moves some of the direct variance to the borrowed normals, with its covariance.
        unfloored = totals.with_floor(False).direct_share(self.noisier)
        moved = unfloored - share
        slope = ratio(products, totals.direct)
        borrowed = (1 - share) * self.noisier * totals.borrowed
        lent = (borrowed - moved * totals.direct) / self.lent
        covariance = moved * products + lent * lent_products
        squares = moved * slope * products + lent * lent_squares
        along = ratio(covariance, np.sqrt(borrowed))
        apart = np.sqrt(np.maximum(squares - along**2, 0.0))
        per_sd = ratio(1.0, np.sqrt(totals.borrowed))
        terms = []
        for variance, mean, effect, run in zip(
            variances, means, effects, self.runs.slices, strict=True
        ):
            explained = slope[run] * effect
            direct = np.sqrt(share[run]) * explained
            direct += np.sqrt(unfloored[run]) * (mean.values - explained)
            pattern = variance.borrowed.times(per_sd[run])
            direct_term = ByCluster(mean.clusters, direct)
            terms.append(
                MeanTerms(direct_term, pattern.times(along[run]), pattern.times(apart[run]))
            )
        return terms

    def _over_model(self, moments: Floats, prior: float) -> Floats:
        """For each column, the other subgroups' mean of the `moments` over the model's variance."""
        totals = self.totals
        subgroups = np.concatenate([source.subgroups for source in self._sources])
        kinds = np.concatenate([source.kinds for source in self._sources])
        # A ratio to an estimate on four degrees of freedom or fewer has no finite variance.
        dof = totals.direct_dof * (totals.model_dof > 4) * (totals.borrowed > 0)
        shape = (subgroups.max() + 1, kinds.max() + 1)
        place = subgroups * shape[1] + kinds
        counts = np.bincount(place, None, shape[0] * shape[1])

        def of_the_others(values: Floats, start: float) -> Floats:
            means = ratio(np.bincount(place, values, len(counts)), counts).reshape(shape)
            return (start + means.sum(axis=0) - means).ravel()[place]

        total = of_the_others(dof * ratio(moments, totals.borrowed), _AS_NOISY * prior)
        return total / of_the_others(dof, _AS_NOISY)


def _plausible(totals: Totals, noisier: Floats) -> Floats:
    if np.all(noisier <= 1):
        return noisier
    dof = totals.direct_dof
    least = np.where(dof > 0, chdtri(np.maximum(dof, 1e-3), 1 - _RULED_OUT), 0.0)
    own = ratio(totals.direct, totals.borrowed)
    is_ruled_out = noisier * least > own * dof
    most = np.maximum(ratio(own * dof, least * is_ruled_out), 1.0)
    return np.where(is_ruled_out, np.minimum(noisier, most), noisier)


def _on_clusters(term: ByCluster, wider: ByCluster) -> Floats:
    values = np.zeros_like(wider.values)
    values[wider.clusters.searchsorted(term.clusters)] = term.values
    return values
