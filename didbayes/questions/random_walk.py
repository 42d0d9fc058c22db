"""Effects when the violation of parallel trends is a random walk with drift (Kwon and Roth)."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from didbayes.arrays import Floats, Ints, ratio
from didbayes.errors import DataError
from didbayes.joint.distribution import Joint
from didbayes.joint.influence import Influence, private
from didbayes.solvers import covariance_root, symmetric_eigen

# In multiples of the priors' scale, which is half the sampling s.d. of the best-known lead's step.
_GRID = np.geomspace(0.03, 3000, 24)


class Walk(NamedTuple):
    """The distribution of the `effects` after the reference, and draws of the rest.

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
    before = steps < 0
    walk = step_matrix(steps)
    sampling = joint.covariance()
    leads = np.ix_(before, before)
    covariance = sampling if working is None else working
    lengths = np.maximum(np.linalg.solve(walk.T, np.abs(steps)), 0.0)
    to_slopes = ratio(np.linalg.inv(walk[leads]), lengths[before])
    variances = (to_slopes * (sampling[leads] @ to_slopes)).sum(axis=0)
    walk *= np.sqrt(lengths)[:, None]
    if not variances.any():
        raise DataError("The leads have no sampling variation, so they cannot be weighed.")
    # Early steps rest on few cohorts, and their noise says nothing of how trends stray.
    scale = np.sqrt(variances[variances > 1e-9 * variances.max()].min()) / 2
    sds, log_prior = _grid(scale, None if drift is None else 0.0, step_sd)
    # In these coordinates the leads are independent but for the drift, whatever the steps' s.d.
    to_steps = to_slopes * np.sqrt(lengths[before])
    noise, vectors = symmetric_eigen(to_steps.T @ covariance[leads] @ to_steps)
    rotation = to_steps @ vectors
    centred = joint.estimates - (drift or 0.0) * steps
    line = steps[before] @ rotation
    later = rotation.T @ covariance[np.ix_(before, ~before)]
    precisions = 1 / np.maximum(noise + sds[:, 1:] ** 2, 1e-13 * np.abs(variances).max())
    inflation = 1 + sds[:, 0] ** 2 * (precisions @ line**2)

    def condition(paths: Floats, points: Ints) -> tuple[Floats, Floats, Floats]:
        """Later terms less what the leads foretell; the drift shown; the leads' misfit."""
        rotated = paths[:, before] @ rotation
        slope = (rotated * precisions[points]) @ line / inflation[points]
        drifts = sds[points, 0] ** 2 * slope
        rest = rotated - np.outer(drifts, line)
        solved = rest * precisions[points]
        effects = paths[:, ~before] - solved @ later - np.outer(drifts, steps[~before])
        return effects, drifts, (solved * rest).sum(axis=1) + drifts * slope

    means, _, distances = condition(centred[None], np.arange(len(sds)))
    mass = softmax(log_prior + (np.log(precisions).sum(axis=1) - np.log(inflation) - distances) / 2)
    rng = np.random.default_rng([seed, 8])
    count = joint.count
    chosen = rng.permutation(np.searchsorted(np.cumsum(mass), (np.arange(count) + 0.5) / count))
    drifts = sds[chosen, 0] * rng.standard_normal(count) + (drift or 0.0)
    violation = sds[chosen, 1, None] * (rng.standard_normal((count, len(steps))) @ walk)
    violation += np.outer(drifts, steps)
    # Matheron's rule: draw from the prior, and correct each draw by its own miss of the leads.
    draws, missed, _ = condition(joint.draws - violation, chosen)
    root = None
    if len(sds) == 1 and joint.root is not None:
        root = condition(np.vstack([joint.root, sds[0, 1] * walk]), chosen[:1])[0]
    effects = Joint(mass @ means, draws, root)
    if joint.influence is not None:
        # The effects move with the estimates as they do under the most likely s.d.s.
        weights = condition(np.eye(len(steps)), mass.argmax(keepdims=True))[0]
        rest = effects.covariance() - weights.T @ sampling @ weights
        np.fill_diagonal(rest, np.maximum(np.diag(rest), 0.0))
        of_walk = private("walk", np.arange(len(rest)), covariance_root(rest))
        influence = joint.influence.after(weights).approximate()
        effects.influence = influence.plus(Influence.of(of_walk.copy, len(rest)))
    return Walk(
        effects,
        violation[:, ~before] + np.outer(missed, steps[~before]),
        drifts + missed,
        sds[chosen, 1],
    )


def _grid(scale: float, drift_sd: float | None, step_sd: float | None) -> tuple[Floats, Floats]:
    """Pairs of the two s.d.s, and their log prior mass: half-Cauchy where they are learnt."""
    learnt = np.column_stack([scale * _GRID, np.log(_GRID / (1 + _GRID**2))])
    first, second = (learnt if sd is None else np.array([[sd, 0.0]]) for sd in (drift_sd, step_sd))
    first, second = np.repeat(first, len(second), axis=0), np.tile(second, (len(first), 1))
    return np.column_stack([first[:, 0], second[:, 0]]), first[:, 1] + second[:, 1]
