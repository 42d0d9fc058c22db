"""The Bayesian bootstrap: an Exp(1) weight for each cluster, which all cells share."""

from collections.abc import Iterator

import numpy as np

from didbayes.arrays import Floats, Ints, as_slice, chunks, effective_count
from didbayes.joint.estimates import ByCluster, Placed
from didbayes.joint.factors import FactorDistribution, cluster_factor, factors_beside

# Up to this many clusters, each gets its own weight in every draw.
_ALL_EXPLICIT = 2_000
_LARGEST_PER_SUM = 200


def exponential_blocks(draws: int, clusters: int, seed: int, width: int = 0) -> Iterator[Floats]:
    """Draws × clusters of Exp(1), a few draws at a time, alike on any worker.

    `width` is the longest row that the caller will make of each draw. The numbers do not depend on
    it, because the generator fills the rows in order.
    """
    rng = np.random.default_rng([seed, 3])
    for part in chunks(draws, 250_000 // max(clusters, width, 1)):
        yield rng.standard_exponential((part.stop - part.start, clusters))


def bootstrap_sums(
    terms: list[ByCluster], draws: int, seed: int, beside: list[ByCluster] | None = None
) -> list[Floats]:
    """Σⱼ eⱼ valuesⱼ for each term, in memory that does not grow with draws × clusters.

    Among very many clusters, all but the largest terms of each sum enter through their joint
    normal limit. Keeping the largest also keeps a sum of masses positive. Given `beside`, which has
    no further clusters, the result is their sums instead, under the same weights.
    """
    explicit = clusters = np.unique(np.concatenate([term.clusters for term in terms]))
    if len(clusters) > _ALL_EXPLICIT:
        explicit = np.unique(
            np.concatenate([largest for term in terms for largest in _largest(term)])
        )
    wanted = beside or terms
    parts, rest = _divide(wanted, explicit)
    means = np.concatenate([placed.term.values.sum(axis=0) for placed in rest])
    sums: Floats = np.zeros((draws, len(means)))
    if len(explicit) < len(clusters):
        given = _divide(terms, explicit)[1]
        factors = list(factors_beside(given, rest)) if beside else [cluster_factor(rest)]
        sums = FactorDistribution(means, factors, draws, seed + 2**63).draws
    runs = [as_slice(part.columns) for part in parts]
    positions = [np.searchsorted(explicit, part.term.clusters) for part in parts]
    start = 0
    for weights in exponential_blocks(draws, len(explicit), seed):
        for run, used, part in zip(runs, positions, parts, strict=True):
            sums[start : start + len(weights), run] += weights[:, used] @ part.term.values
        start += len(weights)
    return [sums[:, run] for run in runs]


def _divide(terms: list[ByCluster], explicit: Ints) -> tuple[list[Placed], list[Placed]]:
    """The terms side by side: first their `explicit` clusters, and then the rest."""
    parts = []
    rest = []
    start = 0
    for term in terms:
        columns = start + np.arange(term.values.shape[1])
        is_explicit = np.isin(term.clusters, explicit)
        parts.append(Placed(columns, term.subset(is_explicit)))
        rest.append(Placed(columns, term.subset(~is_explicit)))
        start += len(columns)
    return parts, rest


def _largest(term: ByCluster) -> Iterator[Ints]:
    # Single precision lets terms that are equal but for rounding tie, and so keep their order.
    for sizes in np.abs(term.values.T).astype(np.float32):
        yield term.clusters[np.argsort(-sizes, kind="stable")[:_LARGEST_PER_SUM]]


def bootstrap_moments(shares: Floats) -> tuple[Floats, Floats]:
    """Mean and variance of wⱼ = eⱼsⱼ / Σ eₖsₖ, for independent Exp(1) draws e.

    Writing 1/Σ as ∫ exp(-tΣ) dt turns both into integrals over t alone.
    """
    if shares.max() < 1e-3:
        return shares, shares**2 * (1 - 2 / (1 + effective_count(shares)))
    if len(shares) == 1:
        return np.ones(1), np.zeros(1)
    distinct, position, repeats = np.unique(shares, return_inverse=True, return_counts=True)
    step = 0.5
    mean = np.zeros(len(distinct))
    square = np.zeros(len(distinct))
    for t in np.exp(np.arange(-22, 26, step)):
        part = t * distinct / (1 + t * distinct)
        transform = step * np.exp(-repeats @ np.log1p(t * distinct))
        mean += transform * part
        square += transform * 2 * part**2
    return mean[position], np.maximum(square - mean**2, 0.0)[position]
