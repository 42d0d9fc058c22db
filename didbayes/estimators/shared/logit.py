"""Logistic regression by Newton's method, for one set of weights or a batch of them."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack
from scipy.special import expit

from didbayes.arrays import Floats

# Given the linear index: each row's loss, and its first and second derivative.
Loss = Callable[[Floats], tuple[Floats, Floats, Floats]]


def weighted_grams(regressors: Floats, weights: Floats) -> Floats:
    """X' diag(w) X for each row w of `weights`."""
    rows, columns = regressors.shape
    if len(weights) == 1:
        return ((regressors.T * weights) @ regressors)[None]
    if len(weights) <= columns or rows * columns**2 > 2e7:
        return np.stack([(regressors.T * row) @ regressors for row in weights])
    products = (regressors[:, :, None] * regressors[:, None, :]).reshape(rows, -1)
    return (weights @ products).reshape(-1, columns, columns)


def solve_each(matrices: Floats, vectors: Floats) -> Floats:
    """Solve for each row of `vectors`, with its own matrix or with the only one.

    A trace of ridge serves those that separation made singular.
    """
    count, size, _ = matrices.shape
    ridged = matrices.copy()
    diagonals = ridged.reshape(count, -1)[:, :: size + 1]
    diagonals += 1e-13 / size * diagonals.sum(axis=1, keepdims=True) + 1e-300
    if count == 1:  # LAPACK's own call has a fifth of the overhead.
        *_, solution, status = lapack.dgesv(ridged[0], vectors.T)
        if status == 0:
            return np.asarray(solution.T)
    return np.linalg.solve(ridged, vectors[..., None])[..., 0]


def logit_loss(treated: Floats) -> Loss:
    """Minus the log likelihood."""

    def loss(index: Floats) -> tuple[Floats, Floats, Floats]:
        score = expit(index)
        softplus = np.maximum(index, 0) - np.log(np.maximum(score, 1 - score))
        return softplus - treated * index, score - treated, score * (1 - score)

    return loss


def tilting_loss(treated: Floats) -> Loss:
    """Inverse probability tilting: at its minimum the weighted controls match the treated."""

    def loss(index: Floats) -> tuple[Floats, Floats, Floats]:
        odds = (1 - treated) * np.exp(np.minimum(index, 100))
        return odds - treated * index, odds - treated, odds

    return loss


def newton(
    loss: Loss,
    regressors: Floats,
    weights: Floats,
    ridge: Floats | float = 0.0,
    start: Floats | None = None,
) -> tuple[Floats, bool]:
    """Coefficients for each row of `weights`, and whether all converged.

    The first column of `regressors` is the intercept, which has no ridge.
    """
    penalty = np.zeros(regressors.shape[1])
    penalty[1:] = ridge
    coefficients = np.zeros((len(weights), regressors.shape[1])) + (0.0 if start is None else start)

    def evaluate(trial: Floats) -> tuple[Floats, Floats, Floats]:
        value, slope, bend = loss(trial @ regressors.T)
        return (weights * value).sum(axis=1) + trial**2 @ penalty / 2, slope, bend

    value, slope, bend = evaluate(coefficients)
    prior = np.diag(penalty)
    flat = 1e-11 * weights.sum(axis=1).min()
    for _ in range(60):
        gradient = (weights * slope) @ regressors + penalty * coefficients
        step = solve_each(weighted_grams(regressors, weights * bend) + prior, gradient)
        if (longest := np.abs(step).max()) < 1e-4:  # What is left is about its square.
            return coefficients - step, True
        # A level that no treated unit has sends its coefficient to -∞, and does no harm.
        if np.abs(gradient).max() < flat:
            return coefficients, True
        if longest > 10:
            step /= np.maximum(np.abs(step).max(axis=1, keepdims=True) / 10, 1.0)
        for _ in range(30):
            trial_value, slope, bend = evaluate(coefficients - step)
            worse = trial_value > value + 1e-10 * np.abs(value)
            if not worse.any():
                break
            step[worse] /= 2
        coefficients = coefficients - step
        value = trial_value
    return coefficients, False
