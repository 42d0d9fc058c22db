"""How often an interval would exclude zero, if the errors are as its distribution says."""

import numpy as np
from scipy.special import ndtr, ndtri

from didbayes.arrays import Floats, ratio
from didbayes.joint.distribution import Joint


def power_at(joint: Joint, effects: Floats, alpha: float) -> Floats:
    """For each term, at its entry of `effects`."""
    linear = joint.tangent
    if linear.normal:
        sd = linear.sd()
        shifts = np.where(sd > 0, ratio(np.abs(effects), sd), np.where(effects == 0, 0.0, np.inf))
        return ndtr(shifts + ndtri(alpha / 2)) + ndtr(ndtri(alpha / 2) - shifts)
    errors = np.abs(linear.draws - linear.estimates)
    critical = np.quantile(errors, 1 - alpha, axis=0)
    # Each error counts with both signs.
    return np.mean([np.abs(effects + sign * errors) > critical for sign in (1, -1)], axis=(0, 1))


def detectable_effect(joint: Joint, wanted: float, alpha: float) -> Floats:
    """The smallest positive effect with the `wanted` power, by bisection."""
    linear = joint.tangent
    low = np.zeros(len(linear.estimates))
    # Past the critical value by as much as the errors exceed with probability 1 - wanted.
    high = sum(np.ptp(linear.interval(tail), axis=1) for tail in (alpha, 1 - wanted)) + low
    for _ in range(40 if linear.normal else 16):
        middle = (low + high) / 2
        is_enough = power_at(linear, middle, alpha) >= wanted
        low, high = np.where(is_enough, low, middle), np.where(is_enough, middle, high)
    return high
