"""Effects when the violation of parallel trends is a random walk with drift (Kwon and Roth)."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from didbayes.arrays import Floats, ratio
from didbayes.errors import DataError
from didbayes.joint.law import Joint

# In multiples of the priors' scale, which is half the sampling s.d. of the best-known lead's step.
_GRID = np.geomspace(0.03, 3000, 24)


class Walk(NamedTuple):
    """The law of the `effects` after the reference, and draws of the rest.

    `violation` runs over the periods after the reference too.
    """

    effects: Joint
    violation: Floats
    drift: Floats
    step_sd: Floats


def step_matrix(steps: Floats) -> Floats:
    """How each step (rows) away from the reference enters the violation at each of `steps`."""
    rank = np.argsort(np.argsort(np.abs(steps), kind="stable"))
    return 1.0 * ((np.outer(steps, steps) > 0) & (rank[:, None] <= rank))


def relax(
    joint: Joint,
    steps: Floats,
    drift: float | None,
    step_sd: float | None,
    seed: int,
    working: Floats | None = None,
) -> Walk:
    """`steps` has each term's time from the reference. A parameter of None is learnt.

    The leads are weighed by the `working` covariance, if one is given; the draws keep their own.
    """
    before, walk = steps < 0, step_matrix(steps)
    covariance, leads = joint.covariance() if working is None else working, np.ix_(before, before)
    lengths = np.maximum(np.linalg.solve(walk.T, np.abs(steps)), 0.0)
    to_slopes = ratio(np.linalg.inv(walk[leads]), lengths[before])
    variances = np.diag(to_slopes.T @ joint.covariance()[leads] @ to_slopes)
    walk *= np.sqrt(lengths)[:, None]
    if not variances.any():
        raise DataError("The leads have no sampling variation, so they cannot be weighed.")
    # Early steps rest on few cohorts, and their noise says nothing of how trends stray.
    scale = np.sqrt(variances[variances > 1e-9 * variances.max()].min()) / 2
    sds, log_prior = _grid(scale, None if drift is None else 0.0, step_sd)
    centred, of_walk = joint.estimates - (drift or 0.0) * steps, walk.T @ walk

    def condition(drift_sd: float, walk_sd: float) -> tuple[Floats, Floats, float]:
        """The prior covariance, the leads' precision, and their log likelihood."""
        prior = drift_sd**2 * np.outer(steps, steps) + walk_sd**2 * of_walk
        values, vectors = np.linalg.eigh((covariance + prior)[leads])
        kept = values > 1e-13 * values[-1]
        precision = (vectors[:, kept] / values[kept]) @ vectors[:, kept].T
        distance = centred[before] @ precision @ centred[before]
        return prior, precision, -(np.log(values[kept]).sum() + distance) / 2

    mass = softmax(log_prior + [condition(*pair)[2] for pair in sds])
    rng, count = np.random.default_rng([seed, 8]), joint.count
    chosen = rng.permutation(np.searchsorted(np.cumsum(mass), (np.arange(count) + 0.5) / count))
    drifts = sds[chosen, 0] * rng.standard_normal(count)
    violation = sds[chosen, 1, None] * (rng.standard_normal((count, len(steps))) @ walk)
    violation += np.outer(drifts, steps)
    # Matheron's rule: draw from the prior, and correct each draw by its own miss of the leads.
    draws, mean = joint.draws - (drift or 0.0) * steps - violation, np.zeros(len(steps))
    for point in np.flatnonzero(mass > 1e-12):
        prior, precision, _ = condition(*sds[point])
        own, gain = chosen == point, precision @ (covariance + prior)[before]
        miss = draws[own][:, before]
        draws[own] -= miss @ gain
        violation[own] += miss @ precision @ prior[before]
        drifts[own] += sds[point, 0] ** 2 * miss @ precision @ steps[before]
        mean += mass[point] * (centred - centred[before] @ gain)
    root = None
    if len(sds) == 1 and joint.root is not None:
        root = np.vstack([joint.root, sds[0, 1] * walk])
        root = (root - root[:, before] @ gain)[:, ~before]
    return Walk(
        Joint(mean[~before], draws[:, ~before], root),
        (violation + (drift or 0.0) * steps)[:, ~before],
        drifts + (drift or 0.0),
        sds[chosen, 1],
    )


def _grid(scale: float, drift_sd: float | None, step_sd: float | None) -> tuple[Floats, Floats]:
    """Pairs of the two s.d.s, and their log prior mass: half-Cauchy where they are learnt."""
    learnt = np.column_stack([scale * _GRID, np.log(_GRID / (1 + _GRID**2))])
    first, second = (learnt if sd is None else np.array([[sd, 0.0]]) for sd in (drift_sd, step_sd))
    first, second = np.repeat(first, len(second), axis=0), np.tile(second, (len(first), 1))
    return np.column_stack([first[:, 0], second[:, 0]]), first[:, 1] + second[:, 1]
