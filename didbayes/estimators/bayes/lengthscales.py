"""Choose the outcomes on which length-scales are searched, and run the search."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from didbayes.arrays import Floats, Ints, ratio, standardise
from didbayes.cells.block import Pair
from didbayes.estimators.bayes.noise_law import NoiseLaw
from didbayes.gp.likelihood import Sample
from didbayes.gp.regression import prior_offset
from didbayes.gp.search import LARGEST_NOISE, Search, search
from didbayes.gp.settings import GP

_MOST_OUTCOMES = 12
# An outcome joins the search if it shows a covariate's effect at this many standard errors, and
# at twice as many as any outcome that is in already.
_CLEAR_SIGNAL = 4.0
_SCREENED_ROWS = 2_000


class Controls(NamedTuple):
    """One comparison group's rows, and its outcome in each of some cells."""

    covariates: Floats
    outcomes: Floats
    weights: Floats


def settled_outcomes(pair: Pair) -> Floats:
    """The controls' outcomes; one that varies by rounding alone is made exactly constant."""
    outcomes = pair.outcomes[pair.controls]
    return np.where(pair.flat_controls, outcomes[0], outcomes)


def signal_strength(covariates: Floats, outcomes: Floats) -> Floats:
    """Covariates × outcomes: the larger z-statistic of the covariate and of its square."""
    every = slice(None, None, 1 + len(outcomes) // _SCREENED_ROWS)
    linear, outcomes = standardise(covariates[every]), standardise(outcomes[every])
    strengths = []
    for values in (linear, standardise(np.round(linear**2, 9))):
        strengths.append(np.abs(ratio(values.T @ outcomes, np.sqrt(values.T**2 @ outcomes**2))))
    return np.maximum(*strengths)


def with_missed_signals(chosen: Ints, strength: Floats) -> Ints:
    """Add an outcome for each covariate that clearly matters, but not in the `chosen` ones."""
    for row in strength:
        if row.max() > max(_CLEAR_SIGNAL, 2 * row[chosen].max()):
            chosen = np.append(chosen, row.argmax())
    return np.unique(chosen)


def spread_evenly(count: int, most: int) -> Ints:
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def find_lengthscales(groups: list[Controls], gp: GP, fixed: Floats) -> Search:
    """One search for all the groups, whose covariates are standardised; `fixed` may hold NaN."""
    samples, reweighted = [], False
    for inputs, outcomes, weights in groups:
        outcomes = outcomes[:, np.ptp(outcomes, axis=0) > 0]
        if outcomes.size == 0 or inputs.shape[1] == 0:
            continue
        chosen = spread_evenly(outcomes.shape[1], max(_MOST_OUTCOMES // len(groups), 2))
        if len(chosen) < outcomes.shape[1]:
            outcomes = outcomes[:, with_missed_signals(chosen, signal_strength(inputs, outcomes))]
        centred = outcomes - prior_offset(outcomes, weights, gp)
        if np.ptp(weights) > 0 and gp.noise_sd is None:
            weights, reweighted = _shown_precision(inputs, centred, weights), True
        samples.append(Sample(inputs, centred, weights, gp))
    if not samples:
        return Search(np.nan_to_num(fixed, nan=1.0), LARGEST_NOISE, 0, 0, converged=True)
    found = search(samples, fixed)
    return replace(found, rows=0) if reweighted else found


def _shown_precision(inputs: Floats, centred: Floats, weights: Floats) -> Floats:
    """If heavy units are not as quiet as σ²/ω says, short length-scales would mimic their noise.

    So the search uses the noise that the data show, and leaves λ to be found again under ω.
    """
    linear = np.column_stack([np.ones(len(inputs)), inputs])
    residuals = centred - linear @ np.linalg.lstsq(linear, centred, rcond=None)[0]
    precision = 1 / NoiseLaw.fit(residuals, weights, np.arange(len(weights))).of_units(weights)
    return precision / precision.mean()
