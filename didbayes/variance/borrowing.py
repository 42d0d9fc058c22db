"""What the treated of one subgroup learn from the others about their noise."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from didbayes.arrays import Floats, Ints, ratio
from didbayes.joint.estimates import ByCluster
from didbayes.variance.rule import Variance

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


def noise_ratios(sources: list[Source]) -> list[Floats]:
    """For each column, how much noisier than the model the *other* subgroups are (equation 13)."""
    return _over_model(sources, [source.variance.direct_squares for source in sources], 1.0)


def plausible(variance: Variance, noisier: Floats) -> Floats:
    """The ratios, lowered towards one as far as the treated's own residuals rule them out."""
    if np.all(noisier <= 1):
        return noisier
    dof = variance.direct_dof
    least = np.where(dof > 0, chdtri(np.maximum(dof, 1e-3), 1 - _RULED_OUT), 0.0)
    own = ratio(variance.direct_squares, variance.borrowed_squares)
    is_ruled_out = noisier * least > own * dof
    most = np.maximum(ratio(own * dof, least * is_ruled_out), 1.0)
    return np.where(is_ruled_out, np.minimum(noisier, most), noisier)


def terms_of_means(sources: list[Source], influences: list[ByCluster]) -> list[MeanTerms]:
    """Equations 12 and 13 for the covariance of each effect with a mean over its treated units.

    The model gives the mean no error. So the rule holds for every combination of the two, such as
    the one behind their ratio, and each effect keeps its own variance.
    """
    means = [m.times(s.variance.inflation) for s, m in zip(sources, influences, strict=True)]
    effects = [_on_clusters(s.variance.direct, m) for s, m in zip(sources, means, strict=True)]
    products = [(u * mean.values).sum(axis=0) for u, mean in zip(effects, means, strict=True)]
    lent_products = _over_model(sources, products, 0.0)
    lent_squares = _over_model(sources, [mean.squares() for mean in means], 0.0)
    terms = []
    for number, (source, lent_ratio) in enumerate(zip(sources, noise_ratios(sources), strict=True)):
        variance = source.variance
        noisier = plausible(variance, lent_ratio)
        model = variance.borrowed_squares
        share = variance.direct_share(noisier)
        # A floor moves some of the direct variance to the borrowed normals, with its covariance.
        unfloored = replace(variance, floored=False).direct_share(noisier)
        moved = unfloored - share
        slope = ratio(products[number], variance.direct_squares)
        residuals = means[number].values - slope * effects[number]
        direct = np.sqrt(share) * slope * effects[number] + np.sqrt(unfloored) * residuals
        borrowed = (1 - share) * noisier * model
        lent = (borrowed - moved * variance.direct_squares) / lent_ratio
        covariance = moved * products[number] + lent * lent_products[number]
        squares = moved * slope * products[number] + lent * lent_squares[number]
        along = ratio(covariance, np.sqrt(borrowed))
        apart = np.sqrt(np.maximum(squares - along**2, 0.0))
        pattern = variance.borrowed.times(ratio(1.0, np.sqrt(model)))
        direct_term = ByCluster(means[number].clusters, direct)
        terms.append(MeanTerms(direct_term, pattern.times(along), pattern.times(apart)))
    return terms


def _on_clusters(term: ByCluster, wider: ByCluster) -> Floats:
    values = np.zeros_like(wider.values)
    values[wider.clusters.searchsorted(term.clusters)] = term.values
    return values


def _over_model(sources: list[Source], moments: list[Floats], prior: float) -> list[Floats]:
    """For each column, the other subgroups' mean of their `moments` over the model's variance."""
    fields = [
        (source.subgroups, source.kinds, source.variance.borrowed_squares, _evidence(source))
        for source in sources
    ]
    subgroups, kinds, borrowed, dof = map(np.concatenate, zip(*fields, strict=True))
    dof = dof * (borrowed > 0)
    shape = (subgroups.max() + 1, kinds.max() + 1)
    place = np.ravel_multi_index((subgroups, kinds), shape)

    def of_the_others(values: Floats, start: float) -> Floats:
        sums, counts = (np.bincount(place, v, shape[0] * shape[1]) for v in (values, None))
        means = ratio(sums, counts).reshape(shape)
        return (start + means.sum(axis=0) - means).ravel()[place]

    total = of_the_others(dof * ratio(np.concatenate(moments), borrowed), _AS_NOISY * prior)
    ratios = total / of_the_others(dof, _AS_NOISY)
    return np.split(ratios, np.cumsum([len(source.columns) for source in sources])[:-1])


def _evidence(source: Source) -> Floats:
    """A ratio to an estimate on four degrees of freedom or fewer has no finite variance."""
    return source.variance.direct_dof * (source.variance.model_dof > 4)
