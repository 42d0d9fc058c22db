"""The variance of the target's mean: what its own clusters show, and what the controls suggest."""

from dataclasses import dataclass

import numpy as np

from didbayes.arrays import Floats, Ints, effective_count, ratio
from didbayes.estimators.bayes.noise_law import NoiseLaw
from didbayes.joint.estimates import ByCluster, VariancePart, by_cluster

# As evidence on the target's variance, controls with symmetric noise count for this many clusters.
_PRIOR_CLUSTERS = 2.0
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

    def skewness(self) -> Floats:
        scaled = ratio(self.pattern.values, np.sqrt(self.pattern.squares()))
        return np.sqrt(len(scaled)) * np.einsum("jm,jm,jm->m", scaled, scaled, scaled)


@dataclass(frozen=True)
class TargetNoise:
    """Two sets of loadings whose squares each estimate the variance of the target's mean.

    `own` are the target's, with `dof` degrees of freedom; `borrowed` are the controls'.
    """

    own: ByCluster
    dof: Floats | float
    borrowed: ByCluster
    skewness: Floats

    @classmethod
    def measure(
        cls, own: ByCluster, variances: Floats, masses: Floats, noise: ControlNoise
    ) -> "TargetNoise":
        """From each cluster's centred influence, its variance under `noise.law`, and its share."""
        stretch, dof = centring_stretch(variances, masses)
        borrowed = noise.pattern.times(np.sqrt(variances.sum()))
        return cls(own.times(stretch), dof, borrowed, noise.skewness())

    def own_share(self, noisier: Floats | float = 1.0) -> Floats:
        """The weight of the target's own estimate, if the controls' is to be `noisier` times more.

        A one-sided tail of skewness γ shows once in about γ² clusters. A target that has missed it
        has both too low a mean and too low a variance, so there the controls count for more.
        """
        if len(self.borrowed.clusters) == 0:  # Every control lies in one of the target's clusters.
            return np.ones_like(self.skewness)
        would_raise = self.own.squares() < noisier * self.borrowed.squares()
        prior = _PRIOR_CLUSTERS * (1 + would_raise * self.skewness**2)
        return self.dof / (self.dof + prior)

    def mixed(self, noisier: Floats | float = 1.0) -> tuple[ByCluster, ByCluster]:
        """The two sets of loadings, scaled so that their squares add up to the estimate."""
        share = self.own_share(noisier)
        return self.own.times(np.sqrt(share)), self.borrowed.times(np.sqrt((1 - share) * noisier))

    def part(self) -> VariancePart:
        share = self.own_share()
        variance = share * self.own.squares() + (1 - share) * self.borrowed.squares()
        controls = max(len(self.borrowed.clusters) - 1, 1)
        wobble = ratio(share**2, self.dof) + (1 - share) ** 2 / controls
        return VariancePart(variance, 1 / np.maximum(wobble, 1e-9))


def centred_sums(effects: Floats, shares: Floats, clusters: Ints) -> ByCluster:
    """Σ w̄ᵢ (eᵢ - ē) over each of the target's clusters."""
    effects = effects - effects[0]  # So that equal effects centre to exactly zero.
    return by_cluster(clusters, shares[:, None] * (effects - shares @ effects))


def centring_stretch(variances: Floats, masses: Floats) -> tuple[float, float]:
    """What restores the variance that centring hides, and the degrees of freedom that are left.

    With J equal clusters it hides 1/J of the variance, and with one cluster all of it.
    """
    total = variances.sum()
    seen = variances @ (1 - 2 * masses) + total * (masses @ masses)
    if seen <= 1e-9 * total:
        return 0.0, 0.0
    return float(np.sqrt(total / seen)), max(float(effective_count(variances)) - 1, 1e-9)


def noise_ratios(
    noises: list[TargetNoise], columns: list[Ints], groups: Ints, sides: Ints
) -> Floats:
    """For each cell, how much noisier than the controls the *other* cohorts are.

    `groups` numbers the cells' cohorts. Cells are compared with those on the same of two `sides`,
    before or after treatment, since effects that vary add noise only after it.
    """
    own, borrowed, dof = np.zeros((3, len(groups)))
    for noise, cells in zip(noises, columns, strict=True):
        own[cells], borrowed[cells] = noise.own.squares(), noise.borrowed.squares()
        dof[cells] = noise.dof * (borrowed[cells] > 0)
    place, shape = 2 * groups + sides, (groups.max() + 1, 2)

    def mean(values: Floats) -> Floats:
        sums, counts = (np.bincount(place, v, 2 * shape[0]) for v in (values, None))
        return ratio(sums, counts).reshape(shape)

    evidence, shown = mean(dof), mean(dof * ratio(own, borrowed))
    others = (_AS_NOISY + shown.sum(axis=0) - shown) / (_AS_NOISY + evidence.sum(axis=0) - evidence)
    return others.ravel()[place]
