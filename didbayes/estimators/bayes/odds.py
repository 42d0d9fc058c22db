"""The default propensity scores: two logits, averaged by how well each fits."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtri

from didbayes.arrays import Floats, Grouping, Ints, effective_count, rank_distinct, ratio
from didbayes.cells.block import Pair
from didbayes.estimators.shared.logit import logit_loss, newton, weighted_grams
from didbayes.estimators.shared.propensity import RIDGE

# The prior s.d. of the log odds along a pair's features, all together.
_FEATURE_SLOPE_SD = 1.5
# A much larger logit starts from its fit to about this many rows.
_ROWS_FOR_START = 20_000


class Scores(NamedTuple):
    """Each unit's score, and the probability that the covariates' own scale is the wrong one."""

    values: Floats
    misspecification: float


def logit_inputs(pair: Pair, standardised: Floats) -> Floats:
    """The covariates, and any further features."""
    if pair.features is None:
        return standardised
    features = pair.features - pair.features.mean(axis=0)
    return np.hstack([standardised, _FEATURE_SLOPE_SD * features])


def averaged_logits(pair: Pair, inputs: Floats) -> Scores:
    """One logit is in the standardised columns, and a second in their normal scores.

    The second does not care whether a covariate was logged, and an outlier cannot sway it.
    """
    if pair.precision is not None:  # Else the odds would give noisy controls their weight back.
        given = pair.weights / pair.precision
        pair = replace(pair, weights=given / given.mean())
    by_point = Grouping(pair.points)
    position = by_point.position
    points = np.empty((len(by_point.distinct), inputs.shape[1]))
    points[position] = inputs
    units = _independent_units(pair)
    weights = pair.weights * units / len(pair)
    ridge = RIDGE * _overstatement(pair, inputs, units)
    totals = by_point.sum(weights)
    counts = np.bincount(position)
    treated = ratio(by_point.sum(weights * pair.treated), totals)
    plain, evidence, start = _fit(points, treated, totals, ridge, None)
    scores = _normal_scores(points, counts) * (1.0 if pair.features is None else inputs.std(axis=0))
    on_ranks, rank_evidence, _ = _fit(scores, treated, totals, ridge, start)
    misspecification = float(expit(rank_evidence - evidence))
    return Scores(
        ((1 - misspecification) * plain + misspecification * on_ranks)[position], misspecification
    )


def _independent_units(pair: Pair) -> float:
    """What the likelihood is worth: a cluster that is treated as a whole is one observation."""
    sizes = pair.by_cluster.sum(pair.weights) if pair.whole_clusters else pair.weights
    return float(effective_count(sizes))


def _overstatement(pair: Pair, inputs: Floats, units: float) -> Floats:
    """By how much those `units` overstate what each column is worth (method.md, equation 4).

    Where clusters hold both arms, a covariate of the cluster still has one value in each.
    """
    if len(pair.by_cluster.distinct) == len(pair):
        return np.ones(inputs.shape[1])
    arms = Grouping(2 * pair.by_cluster.position + pair.treated)
    if len(arms.distinct) == len(pair):
        return np.ones(inputs.shape[1])
    shares = pair.weights / len(pair)
    masses = arms.sum(shares)
    totals = arms.sum(shares[:, None] * inputs)
    arm = Grouping(arms.distinct % 2)
    means = arm.sum(totals) / arm.sum(masses)[:, None]
    between = ((totals - masses[:, None] * means[arm.position]) ** 2).sum(axis=0)
    within_arms = np.einsum("i,ik,ik->k", shares, inputs, inputs) - arm.sum(masses) @ means**2
    return np.maximum(units * ratio(between, within_arms * (within_arms > 1e-12)), 1.0)


def _fit(
    inputs: Floats, treated: Floats, weights: Floats, ridge: Floats, start: Floats | None
) -> tuple[Floats, float, Floats]:
    """The scores, Laplace's approximation to the log marginal likelihood, and the coefficients."""
    regressors = np.concatenate([np.ones((1, len(inputs))), inputs.T]).T
    if (step := len(inputs) // _ROWS_FOR_START) > 2:  # Saves half of the steps on all the rows.
        some = logit_loss(treated[::step]), regressors[::step], step * weights[None, ::step]
        start = newton(*some, ridge, start)[0][0]
    loss = logit_loss(treated)
    (coefficients,), _ = newton(loss, regressors, weights[None], ridge, start)
    index = regressors @ coefficients
    losses, _, bend = loss(index)
    prior = np.diag(np.append(1e-12, ridge))
    information = weighted_grams(regressors, (weights * bend)[None])[0] + prior
    misfit = 2 * weights @ losses + coefficients @ prior @ coefficients
    return expit(index), -(misfit + np.linalg.slogdet(information)[1]) / 2, coefficients


def _normal_scores(points: Floats, counts: Ints) -> Floats:
    """Standardised over the units, `counts` of which share each point; ties share a mid-rank."""
    scores = np.empty_like(points)
    units = counts.sum()
    for column, values in enumerate(points.T):
        level = rank_distinct(values)[1]
        sizes = np.bincount(level, counts)
        normal = ndtri((sizes.cumsum() - sizes / 2) / units)
        normal -= sizes @ normal / units
        scores[:, column] = ratio(normal, np.sqrt(sizes @ normal**2 / units))[level]
    return scores
