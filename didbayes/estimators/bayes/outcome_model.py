"""Fit the Gaussian process to a pair's controls, sharing length-scales within a pool."""

from dataclasses import replace
from functools import reduce

import numpy as np

from didbayes.arrays import Floats, Ints
from didbayes.cells.block import Pair
from didbayes.estimators.bayes.small_sample import NoiseLaw
from didbayes.estimators.shared.columns import Columns, varies
from didbayes.gp.families import FAMILIES
from didbayes.gp.laplace import LaplaceRegression
from didbayes.gp.laplace_mode import Observations
from didbayes.gp.likelihood import Sample
from didbayes.gp.model import Regression
from didbayes.gp.regression import GaussianRegression, prior_offset
from didbayes.gp.search import LARGEST_NOISE, Search, search
from didbayes.gp.settings import GP


def pooled_search(members: list[tuple[Pair, Columns]], gp: GP, fixed: Floats) -> Search | None:
    """Length-scales, in the data's units, from the controls that all the pairs have.

    None where those are too few to speak for every pair.
    """
    if len(members) < 2:
        return None
    (first, columns), pairs = members[0], [pair for pair, _ in members]
    common = reduce(np.intersect1d, (pair.units[~pair.treated] for pair in pairs))
    if 2 * len(common) < max(pair.n_control for pair in pairs):
        return None
    rows = [np.flatnonzero(np.isin(pair.units, common)) for pair in pairs]
    same_columns = all(np.array_equal(other.learnable, columns.learnable) for _, other in members)
    if not (same_columns and varies(columns.inputs[rows[0]]).all()):
        return None
    shared = [pair.outcomes[own] for pair, own in zip(pairs, rows, strict=True)]
    weights = first.weights[rows[0]]
    outcomes = _settled(np.hstack(shared), first.resolution)
    inputs, lengthscales = columns.inputs[rows[0]], fixed[columns.learnable] / columns.scales
    found = _search(inputs, outcomes, weights / weights.mean(), gp, lengthscales)
    return replace(found, lengthscales=found.lengthscales * columns.scales)


def fit_outcome_model(
    pair: Pair,
    columns: Columns,
    folds: Ints,
    gp: GP,
    fixed: Floats,
    *,
    flat_level: bool,
    family: str = "gaussian",
    pooled: Search | None = None,
) -> Regression:
    """The prior for the pair's mean functions. `fixed` holds the user's length-scales or NaN."""
    controls = slice(pair.n_control)
    outcomes = _settled(pair.outcomes[controls], pair.resolution)
    weights = pair.weights[controls] / pair.weights[controls].mean()
    lengthscales = fixed[columns.learnable] / columns.scales
    # With the level as the only parameter, plugging it in would leave no uncertainty at all.
    flat_level = flat_level or len(columns.learnable) == 0
    if family != "gaussian":
        data = Observations(FAMILIES[family], outcomes[:, 0], weights)
        return LaplaceRegression(
            columns.inputs,
            data,
            folds[controls],
            gp,
            lengthscales,
            flat_level=flat_level,
            at_mode=flat_level,
        )
    if pooled is None:
        found = _search(columns.inputs[controls], outcomes, weights, gp, lengthscales)
    else:
        found = replace(pooled, lengthscales=pooled.lengthscales / columns.scales)
    alone = pooled is None and outcomes.shape[1] == 1 and found.rows == pair.n_control
    return GaussianRegression(
        columns.inputs,
        outcomes,
        weights,
        folds[controls],
        gp,
        found,
        own_search=alone or len(columns.learnable) == 0,
        flat_level=flat_level,
    )


def _settled(outcomes: Floats, resolution: float) -> Floats:
    """Make an outcome that varies by rounding alone exactly constant."""
    return np.where(np.ptp(outcomes, axis=0) <= resolution, outcomes[0], outcomes)


def _search(inputs: Floats, outcomes: Floats, weights: Floats, gp: GP, fixed: Floats) -> Search:
    informative = outcomes[:, np.ptp(outcomes, axis=0) > 0]
    if informative.size == 0 or inputs.shape[1] == 0:
        return Search(np.nan_to_num(fixed, nan=1.0), LARGEST_NOISE, 0, 0, converged=True)
    centred = informative - prior_offset(informative, weights, gp)
    if np.ptp(weights) == 0 or gp.noise_sd is not None:
        return search(Sample(inputs, centred, weights, gp), fixed)
    # If heavy units are not as quiet as σ²/ω says, short length-scales would mimic their noise.
    # So the search uses the noise that the data show, and leaves λ to be found again under ω.
    linear = np.column_stack([np.ones(len(inputs)), inputs])
    residuals = centred - linear @ np.linalg.lstsq(linear, centred, rcond=None)[0]
    precision = 1 / NoiseLaw.fit(residuals, weights).variances(weights).mean(axis=1)
    found = search(Sample(inputs, centred, precision / precision.mean(), gp), fixed)
    return replace(found, rows=0)
