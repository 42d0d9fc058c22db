"""A trust-region Newton method within bounds, for objectives that are expensive to evaluate."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy.optimize import lsq_linear

from didbayes.arrays import Floats
from didbayes.solvers import symmetric_eigen

MOST_EVALUATIONS = 80
# Keeps a parameter that the data say nothing about from running to its bound.
_DAMPING = 0.02
_LARGEST_STEP = 2.0


class Derivatives(NamedTuple):
    """The gradient and an approximate Hessian of each term (first axis) of a sum."""

    gradients: Floats
    curvatures: Floats


class Evaluated(Protocol):
    """An objective at one point."""

    loss: float

    def derivatives(self) -> Derivatives: ...


@dataclass(frozen=True)
class Optimum:
    """Where a search ended, and what it cost. There are `derivatives` if it had to take any."""

    parameters: Floats
    loss: float
    evaluations: int
    converged: bool
    derivatives: Derivatives | None = None


def minimise(
    objective: Callable[[Floats], Evaluated],
    start: Floats,
    lower: Floats,
    upper: Floats,
    tolerance: float,
) -> Optimum:
    """Descend until a step promises less than `tolerance`; equal bounds fix a parameter."""
    point = np.clip(start, lower, upper)
    free = lower < upper
    current: Evaluated | None = objective(point)
    assert current is not None
    loss = current.loss
    radius = 1.0
    if not free.any():
        return Optimum(point, loss, 1, True)
    previous: tuple[Floats, Floats] | None = None
    for evaluations in range(1, MOST_EVALUATIONS):
        if current is not None:
            terms = current.derivatives()
            gradient = terms.gradients.sum(axis=0)
            curvature = terms.curvatures.sum(axis=0)
            gradient = gradient[free]
            curvature = curvature[np.ix_(free, free)]
            if previous is not None:
                curvature = _match_secant(
                    curvature, point[free] - previous[0], gradient - previous[1]
                )
            previous = point[free], gradient
            current = None  # Frees its matrices before the next point's are made.
        low = np.maximum((lower - point)[free], -radius)
        high = np.minimum((upper - point)[free], radius)
        step, promised = _newton_step(gradient, curvature, low, high)
        if promised < tolerance:
            return Optimum(point, loss, evaluations, True, terms)
        trial = point.copy()
        trial[free] += step
        try:
            current = objective(trial)
            gained = loss - current.loss
        except np.linalg.LinAlgError:
            gained = -np.inf
        if gained > 0:
            point = trial
            loss = loss - gained
        else:
            current = None
        if not gained > 0.25 * promised:
            radius = np.abs(step).max() / 2.5
        elif gained > 0.7 * promised:
            radius = min(2 * radius, _LARGEST_STEP)
    return Optimum(point, loss, MOST_EVALUATIONS, False, terms)


def gains_from_lowering(terms: Derivatives, room: Floats) -> Floats:
    """Terms × parameters: the fall that a step down in one parameter promises each term alone.

    The last parameter follows the others freely, and has no column. A step is at most `room`.
    """
    gradients, curvatures = terms
    with_last = curvatures[:, :-1, -1]
    follows = with_last / (curvatures[:, -1:, -1] + _DAMPING)
    slope = gradients[:, :-1] - follows * gradients[:, -1:]
    bend = np.maximum(np.einsum("kii->ki", curvatures)[:, :-1] - follows * with_last, 0) + _DAMPING
    step = np.clip(slope / bend, 0.0, np.minimum(room, _LARGEST_STEP))
    return slope * step - bend * step**2 / 2


def _match_secant(curvature: Floats, step: Floats, change: Floats) -> Floats:
    """Correct the curvature by the change in the gradient over the last step (damped BFGS).

    Under a misspecified model the approximate Hessian is too large, and plain steps creep.
    """
    expected = curvature @ step
    bend = step @ expected
    seen = step @ change
    if bend < 1e-8:
        return curvature
    if seen < 0.2 * bend:
        change = expected + 0.8 * bend / (bend - seen) * (change - expected)
    kept = curvature - np.outer(expected, expected) / bend
    return kept + np.outer(change, change) / (step @ change)


def _newton_step(
    gradient: Floats, curvature: Floats, low: Floats, high: Floats
) -> tuple[Floats, float]:
    """The minimum of the quadratic model within a box, and the fall that it predicts."""
    values, vectors = symmetric_eigen(curvature)
    roots = np.sqrt(np.maximum(values, 0.0) + _DAMPING)
    factor = roots[:, None] * vectors.T
    step = lsq_linear(factor, -(vectors.T @ gradient) / roots, (low, high), method="bvls").x
    return step, float(-gradient @ step - ((factor @ step) ** 2).sum() / 2)
