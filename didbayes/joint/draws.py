"""Draw all cells and the cohorts' sizes together, from one source of randomness per cluster."""

from collections.abc import Iterator

import numpy as np
from scipy.special import gammaincinv, ndtr, ndtri

from didbayes.arrays import Floats, Ints, chunks, covariance_root
from didbayes.joint.bootstrap import exponential_blocks
from didbayes.joint.estimates import ByCluster, Estimates, pooled_part
from didbayes.joint.law import Joint

# Up to this many treated clusters, each gets its own bootstrap weight in every draw.
_ALL_EXPLICIT = 2_000
_LARGEST_PER_SUM = 200
# Student's t has a finite kurtosis, and so a stable simulated s.d., only above 4.
LEAST_FREEDOM = 5.0


def draw_posterior(
    blocks: list[Estimates],
    cohorts: list[float],
    cohort_sizes: list[ByCluster],
    draws: int,
    seed: int,
    *,
    student_tails: bool,
) -> Joint:
    """The joint law of the blocks' cells, in order, followed by the cohorts' sizes."""
    estimates = np.concatenate([block.values for block in blocks])
    ends = np.cumsum([len(block.cells) for block in blocks])
    columns = [slice(end - len(s.cells), end) for s, end in zip(blocks, ends, strict=True)]
    rng = np.random.default_rng([seed, 4])
    covariance = _normal_covariance(blocks, cohorts, columns)
    deviations = rng.standard_normal((draws, len(estimates))) @ covariance_root(covariance)

    terms = list(cohort_sizes)
    for block in blocks:
        terms += [ByCluster(r.clusters, np.column_stack([r.mass, r.totals])) for r in block.ratios]
        terms += [] if block.resampled is None else [block.resampled]
    sums = _bootstrap_sums(terms, _clusters_of(cohort_sizes), draws, seed, rng)
    sizes = [next(sums) for _ in cohort_sizes]
    for block, own in zip(blocks, columns, strict=True):
        for _ in block.ratios:
            drawn = next(sums)
            deviations[:, own] += drawn[:, 1:] / drawn[:, :1]
        if block.resampled is not None:
            deviations[:, own] += next(sums) - block.resampled.values.sum(axis=0)
        if block.deviations is not None:
            deviations[:, own] += block.deviations
        deviations[:, own] -= block.shift
    if student_tails:
        deviations *= _student_scales(
            np.concatenate([pooled_part(s.parts).freedom for s in blocks]), draws, rng
        )
    return Joint(_with_sizes(estimates, cohort_sizes), np.hstack([estimates + deviations, *sizes]))


def normal_approximation(
    blocks: list[Estimates],
    cohort_sizes: list[ByCluster],
    draws: int,
    seed: int,
) -> Joint:
    """The normal law with the influence functions' covariance.

    Only ratios of the sizes are ever used, so their influence needs no centring.
    """
    estimates = np.concatenate([block.values for block in blocks])
    influences = [block.normal for block in blocks if block.normal is not None]
    root = covariance_root(_gram(influences + cohort_sizes))
    centre = _with_sizes(estimates, cohort_sizes)
    normal = np.random.default_rng([seed, 4]).standard_normal((draws, len(root)))
    return Joint(centre, centre + normal @ root, root)


def refitted_bootstrap(
    blocks: list[Estimates], cohort_sizes: list[ByCluster], clusters: int, draws: int, seed: int
) -> Joint:
    """Cells that were refitted under each draw's weights, with the sizes under the same weights."""
    estimates = np.concatenate([block.values for block in blocks])
    deviations = np.hstack([s.deviations for s in blocks if s.deviations is not None])
    loadings = _stack(cohort_sizes, np.arange(clusters))
    sizes = np.concatenate(
        [batch @ loadings for batch in exponential_blocks(draws, clusters, seed)]
    )
    return Joint(_with_sizes(estimates, cohort_sizes), np.hstack([estimates + deviations, sizes]))


def _with_sizes(estimates: Floats, cohort_sizes: list[ByCluster]) -> Floats:
    return np.append(estimates, [size.values.sum() for size in cohort_sizes])


def _clusters_of(terms: list[ByCluster]) -> Ints:
    present = np.zeros(max(term.clusters[-1] for term in terms) + 1, dtype=bool)
    for term in terms:
        present[term.clusters] = True
    return np.flatnonzero(present)


def _stack(terms: list[ByCluster], clusters: Ints) -> Floats:
    """The terms' rows for these (sorted) clusters, side by side; zero where a term lacks one."""
    stacked = np.zeros((len(clusters), sum(term.values.shape[1] for term in terms)))
    start = 0
    for term in terms:
        rows = np.minimum(np.searchsorted(term.clusters, clusters), len(term.clusters) - 1)
        found = term.clusters[rows] == clusters
        stacked[found, start : start + term.values.shape[1]] = term.values[rows[found]]
        start += term.values.shape[1]
    return stacked


def _gram(terms: list[ByCluster], clusters: Ints | None = None) -> Floats:
    """Σⱼ vⱼvⱼ' over the clusters: the covariance of Σⱼ Zⱼvⱼ."""
    clusters = _clusters_of(terms) if clusters is None else clusters
    width = sum(term.values.shape[1] for term in terms)
    gram = np.zeros((width, width))
    for part in chunks(len(clusters), 4_000_000 // width):
        stacked = _stack(terms, clusters[part])
        gram += stacked.T @ stacked
    return gram


def _normal_covariance(
    blocks: list[Estimates], cohorts: list[float], columns: list[slice]
) -> Floats:
    """Sums of normals are normal, so they are drawn by cell and not by cluster."""
    covariance = _gram([block.normal for block in blocks if block.normal is not None])
    cells = np.arange(len(covariance))
    borrowed: dict[float, list[tuple[ByCluster, Ints]]] = {}
    for block, cohort, own in zip(blocks, cohorts, columns, strict=True):
        covariance[cells[own], cells[own]] += block.own_variance
        if block.cohort_normal is not None:
            borrowed.setdefault(cohort, []).append((block.cohort_normal, cells[own]))
    for parts in borrowed.values():
        where = np.concatenate([own for _, own in parts])
        covariance[np.ix_(where, where)] += _gram([term for term, _ in parts])
    return covariance


def _bootstrap_sums(
    terms: list[ByCluster], treated: Ints, draws: int, seed: int, rng: np.random.Generator
) -> Iterator[Floats]:
    """Σⱼ eⱼ valuesⱼ for each term, in memory that does not grow with draws × clusters.

    Only the `treated` clusters get exponential weights. For the others eⱼ is N(1, 1): a skewed
    weight on one influential control would shorten the interval's side that faces the truth.

    Among very many treated clusters, all but the largest terms of each sum enter through their
    joint normal limit too. Keeping the largest also keeps a sum of masses positive.
    """
    clusters, explicit = _clusters_of(terms), treated
    if len(treated) > _ALL_EXPLICIT:
        # Single precision lets terms that are equal but for rounding tie, and so keep their order.
        sizes = ((t.clusters, np.abs(v).astype(np.float32)) for t in terms for v in t.values.T)
        largest = [own[np.argsort(-size, kind="stable")[:_LARGEST_PER_SUM]] for own, size in sizes]
        explicit = np.intersect1d(np.concatenate(largest), treated)
    loadings = _stack(terms, explicit)
    sums = np.concatenate([e @ loadings for e in exponential_blocks(draws, len(explicit), seed)])
    if len(explicit) < len(clusters):
        sums += np.concatenate([term.values.sum(axis=0) for term in terms]) - loadings.sum(axis=0)
        root = covariance_root(_gram(terms, np.setdiff1d(clusters, explicit)))
        sums += rng.standard_normal(sums.shape) @ root
    return iter(np.split(sums, np.cumsum([term.values.shape[1] for term in terms])[:-1], axis=1))


def _student_scales(freedom: Floats, draws: int, rng: np.random.Generator) -> Floats:
    """√(ν/χ²ᵥ) for each draw and cell: the variance is itself an estimate.

    All cells use the same quantile in a draw, which leaves their correlations alone. The quantiles
    are evenly spaced, and interpolated because exact ones are slow.
    """
    scores = rng.permutation(ndtri((np.arange(draws) + 0.5) / draws))
    grid = np.linspace(scores.min(), scores.max(), 41)
    halves = np.maximum(freedom, LEAST_FREEDOM) / 2
    log_scales = np.log(halves[:, None] / gammaincinv(halves[:, None], ndtr(grid))) / 2
    return np.exp(np.column_stack([np.interp(scores, grid, row) for row in log_scales]))
