"""Intervals when the violation of parallel trends is only bounded (Rambachan and Roth).

Each restriction turns a bound into the limits for one combination, `target`, of the terms.
`steps` has each term's time from the reference, in steps that are even or nearly so.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr, ndtri

from didbayes.arrays import Floats, ratio
from didbayes.joint.distribution import Joint
from didbayes.questions.random_walk import step_matrix

Limits = Callable[[float], Floats]

# The width of the identified set, in s.d.s, from which each limit is a one-sided one.
_WIDE = 4.0


def relative_magnitudes(joint: Joint, steps: Floats, target: Floats, alpha: float) -> Limits:
    """No later step of the violation exceeds the bound times the largest earlier step."""
    before = steps < 0
    walk = step_matrix(steps)
    to_steps = np.linalg.inv(walk[np.ix_(before, before)])
    exposure = np.abs(walk @ target).sum()
    reach = exposure * np.abs(joint.draws[:, before] @ to_steps).max(axis=1)
    effect = joint.linear(target[:, None])

    def outwards(bound: float, tail: float) -> Floats:
        """The lower limit negated, and the upper: both grow with the bound."""
        ends = bound * reach + np.outer([-1, 1], effect.draws[:, 0])
        return np.quantile(ends, 1 - tail, axis=1)

    # As the set widens, only one of its ends can be missed at a time (Imbens and Manski, 2004).
    per_bound = 2 * exposure * np.abs(joint.estimates[before] @ to_steps).max()
    widths = np.linspace(0, _WIDE if per_bound > 0 else 0.0, 21)
    knots = ratio(widths * effect.sd()[0], per_bound)
    tails = ndtr(-widths / 2 - _half_length(widths / 2, alpha) + widths)
    table = np.array([outwards(knot, tail) for knot, tail in zip(knots, tails, strict=True)])
    table[0] = effect.interval(alpha)[0] * [-1, 1]
    table = np.maximum.accumulate(table)

    def limits(bound: float) -> Floats:
        if bound > knots[-1]:
            return np.maximum(outwards(bound, tails[-1]), table[-1]) * [-1, 1]
        return np.array([np.interp(bound, knots, side) for side in table.T]) * [-1, 1]

    return limits


def smoothness(
    joint: Joint, steps: Floats, target: Floats, alpha: float, working: Floats | None = None
) -> Limits:
    """No second difference exceeds the bound: the shortest interval of fixed length.

    The estimator is chosen on the `working` covariance, if one is given, and judged on the
    distribution's.
    """
    before = steps < 0
    # A path is its slope into the reference times the steps, plus a hinge for each bend.
    later = np.append(0.0, steps[~before][:-1])
    earlier = steps[before][1:]
    bends_after = np.maximum(steps - later[:, None], 0)
    bends_before = np.maximum(earlier[:, None] - steps, 0)
    # Adding multiples of the leads cancels the slope, and exposes the estimate to earlier bends.
    on_leads = np.zeros((len(steps), before.sum()))
    on_leads[before] = np.linalg.inv(np.vstack([steps, bends_before])[:, before])
    least_biased = target - on_leads[:, 0] * (steps @ target)
    free = on_leads[:, 1:]
    covariance = joint.covariance()
    working = covariance if working is None else working
    exposures = _lasso_path(free.T @ working @ free, -free.T @ working @ least_biased)
    estimators = least_biased + exposures @ free.T
    bias = np.abs(bends_after @ target).sum() + np.abs(exposures).sum(axis=1)
    expected_sd, sd = (
        np.sqrt(np.maximum(((estimators @ matrix) * estimators).sum(axis=1), 0.0))
        for matrix in (working, covariance)
    )

    def half_lengths(biases: Floats, sds: Floats) -> Floats:
        return np.maximum(sds * _half_length(ratio(biases, sds), alpha), biases)

    def limits(bound: float) -> Floats:
        best = [half_lengths(bound * bias, expected_sd).argmin()]
        half = half_lengths(bound * bias[best], sd[best])
        return estimators[best] @ joint.estimates + half * np.array([-1, 1])

    return limits


def breakdown(limits: Limits, start: float) -> float:
    """The smallest bound at which the interval contains zero. `start` is a typical bound."""

    def contains_zero(bound: float) -> bool:
        low, high = limits(bound)
        return bool(low <= 0 <= high)

    if contains_zero(0.0):
        return 0.0
    low = 0.0
    for high in start * np.geomspace(1e-3, 1e9, 100):
        if contains_zero(high):
            for _ in range(25):
                middle = (low + high) / 2
                low, high = (low, middle) if contains_zero(middle) else (middle, high)
            return float(high)
        low = high
    return np.inf


def _half_length(bias: Floats, alpha: float) -> Floats:
    """The 1 - α point of |N(bias, 1)|, by bisection on its excess over the bias."""
    low, high = (np.full_like(bias, -ndtri(tail)) for tail in (alpha, alpha / 2))
    for _ in range(30):
        middle = (low + high) / 2
        short = ndtr(-middle) + ndtr(-middle - 2 * bias) > alpha
        low = np.where(short, middle, low)
        high = np.where(short, high, middle)
    return bias + high


def _lasso_path(gram: Floats, pull: Floats) -> Floats:
    """Rows u that minimise u′Gu/2 - u′pull + λ|u|₁, from a λ that gives zero down to none.

    The path is linear in λ until an entry of u joins or leaves (Osborne and others, 2000). Any u
    gives a valid interval, so a path that is cut short can only cost length.
    """
    if not pull.any():
        return np.zeros((1, len(pull)))
    gram, pull = gram / np.trace(gram) + 1e-13 * np.eye(len(pull)), pull / np.trace(gram)
    penalty = np.abs(pull).max()
    signs = np.zeros(len(pull))
    wanted = penalty * np.geomspace(1, 1e-7, 800)
    path = np.zeros((800, len(pull)))
    signs[np.abs(pull).argmax()] = np.sign(pull[np.abs(pull).argmax()])
    for _ in range(100 * len(pull)):
        active = np.flatnonzero(signs)
        line = np.zeros((len(pull), 2))
        line[active] = np.linalg.solve(gram[active][:, active], np.c_[pull, signs][active])
        (start, slope) = line.T
        (explained, tilt) = (gram @ line).T
        side = np.sign(pull - explained)
        joins = ratio(np.abs(pull - explained), np.maximum(1 - side * tilt, 0.0))
        knots = np.where(signs == 0, joins, ratio(start, slope * (signs * slope < 0)))
        entry = knots.argmax()
        following = min(knots[entry], penalty)
        passed = (wanted <= penalty) & (wanted >= following)
        path[passed] = start - np.outer(wanted[passed], slope)
        if (penalty := following) < wanted[-1]:
            break
        signs[entry] = 0.0 if signs[entry] else side[entry]
    return np.vstack([path, np.linalg.solve(gram, pull)])
