"""Fit the Gaussian process to a block's controls, sharing length-scales within a pool."""

from dataclasses import replace
from functools import reduce

import numpy as np

from didbayes.arrays import Floats, Ints
from didbayes.estimators.design import Design, varies
from didbayes.estimators.small_sample import NoiseLaw
from didbayes.gp.families import FAMILIES
from didbayes.gp.laplace import LaplaceRegression
from didbayes.gp.laplace_mode import Observations
from didbayes.gp.likelihood import Sample
from didbayes.gp.model import Regression
from didbayes.gp.regression import GaussianRegression, prior_offset
from didbayes.gp.search import LARGEST_NOISE, Search, search
from didbayes.gp.settings import GP
from didbayes.panel.block import Block


def pooled_search(members: list[tuple[Block, Design]], gp: GP, fixed: Floats) -> Search | None:
    """Length-scales, in the data's units, from the controls that all the blocks have.

    None where those are too few to speak for every block.
    """
    if len(members) < 2:
        return None
    (first, design), blocks = members[0], [block for block, _ in members]
    common = reduce(np.intersect1d, (block.units[~block.treated] for block in blocks))
    if 2 * len(common) < max(block.n_control for block in blocks):
        return None
    rows = [np.flatnonzero(np.isin(block.units, common)) for block in blocks]
    same_columns = all(np.array_equal(other.learnable, design.learnable) for _, other in members)
    if not (same_columns and varies(design.inputs[rows[0]]).all()):
        return None
    shared = [block.outcomes[own] for block, own in zip(blocks, rows, strict=True)]
    weights = first.weights[rows[0]]
    outcomes = _settled(np.hstack(shared), first.resolution)
    inputs, lengthscales = design.inputs[rows[0]], fixed[design.learnable] / design.scales
    found = _search(inputs, outcomes, weights / weights.mean(), gp, lengthscales)
    return replace(found, lengthscales=found.lengthscales * design.scales)


def fit_outcome_model(
    block: Block,
    design: Design,
    folds: Ints,
    gp: GP,
    fixed: Floats,
    *,
    robust: bool,
    family: str = "gaussian",
    pooled: Search | None = None,
) -> Regression:
    """The prior for the block's mean functions. `fixed` holds the user's length-scales or NaN."""
    controls = slice(block.n_control)
    outcomes = _settled(block.outcomes[controls], block.resolution)
    weights = block.weights[controls] / block.weights[controls].mean()
    lengthscales = fixed[design.learnable] / design.scales
    # With the level as the only parameter, plugging it in would leave no uncertainty at all.
    flat_level = robust or len(design.learnable) == 0
    if family != "gaussian":
        data = Observations(FAMILIES[family], outcomes[:, 0], weights)
        return LaplaceRegression(
            design.inputs,
            data,
            folds[controls],
            gp,
            lengthscales,
            flat_level=flat_level,
            at_mode=flat_level,
        )
    if pooled is None:
        found = _search(design.inputs[controls], outcomes, weights, gp, lengthscales)
    else:
        found = replace(pooled, lengthscales=pooled.lengthscales / design.scales)
    alone = pooled is None and len(block.cells) == 1 and found.rows == block.n_control
    return GaussianRegression(
        design.inputs,
        outcomes,
        weights,
        folds[controls],
        gp,
        found,
        own_search=alone or len(design.learnable) == 0,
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
    design = np.column_stack([np.ones(len(inputs)), inputs])
    residuals = centred - design @ np.linalg.lstsq(design, centred, rcond=None)[0]
    precision = 1 / NoiseLaw.fit(residuals, weights).variances(weights).mean(axis=1)
    found = search(Sample(inputs, centred, precision / precision.mean(), gp), fixed)
    return replace(found, rows=0)
