"""A normal prior on one term, by which the others move as far as their errors go with its."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from didbayes.arrays import Floats
from didbayes.joint.distribution import Joint
from didbayes.questions.shrinkage import influence_after_prior

_GRID = 4001


class Updated(NamedTuple):
    """How far the estimate lies from the prior mean, in s.d.s of their gap, and its p-value."""

    effects: Joint
    disagreement: float
    pvalue: float


def update(joint: Joint, term: int, mean: float, sd: float, seed: int) -> Updated:
    """The likelihood keeps its tails, so with few clusters it gives way to a distant prior."""
    linear = joint.tangent
    covariance = linear.exact_covariance()[term]
    variance = covariance[term]
    gap = joint.estimates[term] - mean
    disagreement = float(gap / np.sqrt(variance + sd**2))
    if joint.normal:
        moved = _conjugate(joint, term, covariance / (variance + sd**2), gap, sd, seed)
        return Updated(moved, disagreement, 2 * float(ndtr(-abs(disagreement))))

    assert linear.influence is not None
    dof = linear.influence.dof
    scale = np.sqrt(variance * (1 - 2 / dof))
    # The term's value at each point of a standard Student distribution.
    knots, at_knots = _quantile_map(joint, term, dof, scale)
    standard = _grid(_extended(np.array([mean - sd, mean + sd]), at_knots, knots))
    values = _extended(standard, knots, at_knots)
    if np.isfinite(dof):
        log_likelihood = -(dof + 1) / 2 * np.log1p(standard**2 / dof)
    else:
        log_likelihood = -(standard**2) / 2
    likelihood = _masses(log_likelihood, standard)
    posterior = _masses(log_likelihood - ((values - mean) / sd) ** 2 / 2, standard)
    tail = float(likelihood @ ndtr((mean - values) / sd))

    ranks = (np.argsort(np.argsort(joint.draws[:, term])) + 0.5) / joint.count
    drawn = np.interp(ranks, np.cumsum(posterior) - posterior / 2, values)
    centre = _extended(np.array([posterior @ standard]), knots, at_knots).item()
    slopes = covariance / variance
    draws = joint.draws + np.outer(drawn - joint.draws[:, term], slopes)
    estimates = joint.estimates + (centre - joint.estimates[term]) * slopes
    moved = Joint(estimates, draws, influence=influence_after_prior(linear, draws))
    return Updated(moved, disagreement, 2 * min(tail, 1 - tail))


def _conjugate(joint: Joint, term: int, gain: Floats, gap: float, sd: float, seed: int) -> Joint:
    assert joint.root is not None
    kept = np.eye(len(gain))
    kept[term] -= gain
    root = np.vstack([joint.root @ kept, sd * gain])
    estimates = joint.estimates - gain * gap
    scores = np.random.default_rng([seed, 13]).standard_normal(joint.count)
    draws = estimates + (joint.draws - joint.estimates) @ kept + np.outer(scores, sd * gain)
    return Joint(estimates, draws, root, influence_after_prior(joint, draws))


def _quantile_map(joint: Joint, term: int, dof: float, scale: float) -> tuple[Floats, Floats]:
    """Standard Student values and the term's own there: a straight line, unless it is skewed."""
    estimate = joint.estimates[term]
    if joint.tangent is joint:
        return np.array([-1.0, 1.0]), estimate + np.array([-scale, scale])
    alphas = [0.05, 0.3]
    (lowest, highest), (low, high) = (joint.interval(alpha)[term] for alpha in alphas)
    outer, inner = (
        stdtrit(dof, 1 - alpha / 2) if np.isfinite(dof) else ndtri(1 - alpha / 2)
        for alpha in alphas
    )
    values = np.sort([lowest, low, estimate, high, highest])
    return np.array([-outer, -inner, 0.0, inner, outer]), values


def _extended(x: Floats, knots: Floats, values: Floats) -> Floats:
    """Linear interpolation, whose first and last pieces go on."""
    piece = np.clip(knots.searchsorted(x) - 1, 0, len(knots) - 2)
    return values[piece] + (x - knots[piece]) * (np.diff(values) / np.diff(knots))[piece]


def _grid(prior: Floats) -> Floats:
    """Dense where the likelihood is, where the `prior` (mean ± s.d.) is, and between them."""
    reach = np.sinh(np.linspace(-8, 8, _GRID))
    around_prior = prior.mean() + np.ptp(prior) / 2 * reach
    return np.unique(np.concatenate([reach, around_prior, np.linspace(0, prior.mean(), _GRID)]))


def _masses(log_density: Floats, grid: Floats) -> Floats:
    masses = np.exp(log_density - log_density.max()) * np.gradient(grid)
    return masses / masses.sum()
