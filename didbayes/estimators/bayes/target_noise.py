"""The variance of the target's mean: what its own clusters show, and what the controls suggest."""

from dataclasses import dataclass

import numpy as np

from didbayes.arrays import Floats, Ints, effective_count, ratio
from didbayes.estimators.bayes.noise_law import NoiseLaw
from didbayes.joint.estimates import ByCluster, VariancePart, by_cluster

# As evidence on the target's variance the controls count for this many of its clusters at least,
# and for fewer where they would lower it.
_LEAST_TO_RAISE, _TO_LOWER = 4.0, 2.0
# The belief that the treated are as noisy as the controls is worth this many treated clusters.
_AS_NOISY = 10.0


@dataclass(frozen=True)
class ControlNoise:
    """A comparison's residuals as a sample of a cluster's noise.

    The squares of `pattern` sum to the noise variance that is one unit of `law`.
    """

    law: NoiseLaw
    pattern: ByCluster
    sd_of_means: Floats

    @classmethod
    def fit(cls, residuals: Floats, weights: Floats, clusters: Ints) -> "ControlNoise":
        law = NoiseLaw.fit(residuals, weights, clusters)
        sums = by_cluster(clusters, weights[:, None] * residuals)
        variances = law.of_sums(weights, weights, clusters)
        pattern = sums.times(1 / np.sqrt(len(variances) * variances)[:, None])
        return cls(law, pattern, np.sqrt(variances) / by_cluster(clusters, weights).values)

    def kurtosis(self) -> Floats:
        squares = self.pattern.values**2
        return len(squares) * (ratio(squares, squares.sum(axis=0)) ** 2).sum(axis=0)


@dataclass(frozen=True)
class TargetNoise:
    """Two sets of loadings whose squares each estimate the variance of the target's mean.

    `own` are the target's, with `freedom` degrees of freedom; `borrowed` are the controls'.
    """

    own: ByCluster
    freedom: float
    borrowed: ByCluster
    kurtosis: Floats

    @classmethod
    def measure(
        cls, effects: Floats, shares: Floats, weights: Floats, clusters: Ints, noise: ControlNoise
    ) -> "TargetNoise":
        used = shares > 0
        shares, weights, clusters = shares[used], weights[used], clusters[used]
        effects = effects[used] - effects[used][0]  # So that equal effects centre to exactly zero.
        own = by_cluster(clusters, shares[:, None] * (effects - shares @ effects))
        variances = noise.law.of_sums(shares, weights, clusters)
        total, masses = variances.sum(), by_cluster(clusters, shares).values
        # Centring hides part of the variance: 1/J of it with J equal clusters, and all with one.
        seen = variances @ (1 - 2 * masses) + total * (masses @ masses)
        freedom = float(effective_count(variances)) - 1 if seen > 1e-9 * total else 0.0
        stretch = np.sqrt(total / seen) if freedom > 0 else 0.0
        borrowed = noise.pattern.times(np.sqrt(total))
        return cls(own.times(stretch), freedom, borrowed, noise.kurtosis())

    def own_share(self, noisier: Floats | float = 1.0) -> Floats:
        """The weight of the target's own estimate, if the controls' is to be `noisier` times more.

        A heavy tail shows only once in about κ clusters, so a small target seldom has its own.
        """
        would_raise = self.own.squares() < noisier * self.borrowed.squares()
        to_raise = np.maximum(2 * (self.kurtosis - 1), _LEAST_TO_RAISE)
        return self.freedom / (self.freedom + np.where(would_raise, to_raise, _TO_LOWER))

    def mixed(self, noisier: Floats | float = 1.0) -> tuple[ByCluster, ByCluster]:
        """The two sets of loadings, scaled so that their squares add up to the estimate."""
        share = self.own_share(noisier)
        return self.own.times(np.sqrt(share)), self.borrowed.times(np.sqrt((1 - share) * noisier))

    def part(self) -> VariancePart:
        share = self.own_share()
        variance = share * self.own.squares() + (1 - share) * self.borrowed.squares()
        controls = max(len(self.borrowed.clusters) - 1, 1)
        wobble = ratio(share**2, self.freedom) + (1 - share) ** 2 / controls
        return VariancePart(variance, 1 / wobble)


def noise_ratios(
    noises: list[TargetNoise], columns: list[Ints], groups: Ints, sides: Ints
) -> Floats:
    """For each cell, how much noisier than the controls the *other* cohorts are.

    `groups` numbers the cells' cohorts. Cells are compared with those on the same of two `sides`,
    before or after treatment, since effects that vary add noise only after it.
    """
    own, borrowed, freedom = np.zeros((3, len(groups)))
    for noise, cells in zip(noises, columns, strict=True):
        own[cells], borrowed[cells] = noise.own.squares(), noise.borrowed.squares()
        freedom[cells] = noise.freedom * (borrowed[cells] > 0)
    place, shape = 2 * groups + sides, (groups.max() + 1, 2)

    def mean(values: Floats) -> Floats:
        sums, counts = (np.bincount(place, v, 2 * shape[0]) for v in (values, None))
        return ratio(sums, counts).reshape(shape)

    evidence, shown = mean(freedom), mean(freedom * ratio(own, borrowed))
    others = (_AS_NOISY + shown.sum(axis=0) - shown) / (_AS_NOISY + evidence.sum(axis=0) - evidence)
    return others.ravel()[place]
