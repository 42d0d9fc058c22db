"""The process on both the covariates and the features of the history."""

from dataclasses import replace

import numpy as np

from didbayes.arrays import Floats
from didbayes.cells.block import Pair
from didbayes.estimators.bayes.lengthscales import Controls, find_lengthscales
from didbayes.estimators.shared.columns import Columns
from didbayes.gp.noise import fit_noise
from didbayes.gp.regression import GaussianRegression, prior_offset
from didbayes.gp.search import LONGEST
from didbayes.gp.settings import GP
from didbayes.gp.space import Space

# In the features' total s.d.: over the controls' range the process is then nearly linear.
_LENGTHSCALE = 5.0
# Beside covariates, these are tried as the variance of that linear part over the noise's.
_SIGNALS = np.array([0.03, 0.3, 3.0])
# Low-rank features that are made for this noise ratio keep nearly all of the linear part.
_FIRST_NOISE = 0.1
# With few controls the likeliest signal is often none, which would leave no imbalance to allow for.
# So the noise ratio is a posterior mean, up to where the linear part explains a hundredth.
_MOST_NOISE = 12.0


def fit_history_model(pair: Pair, columns: Columns, gp: GP, fixed: Floats) -> GaussianRegression:
    """The cells share all hyperparameters but ν, and so weigh the controls alike.

    Those of the history are chosen on the cells' mean, where the noise of one period hides least.
    """
    assert pair.features is not None
    controls = Controls.of(pair, columns.inputs, clustered=True)
    found = find_lengthscales([controls], gp, fixed[columns.learnable] / columns.scales)[0]
    inputs, own = np.hstack([columns.inputs, pair.features]), np.ones(pair.features.shape[1])
    without = np.where(np.isnan(fixed[columns.learnable]), LONGEST, found.lengthscales)
    candidates = [(np.append(without, _LENGTHSCALE * own), _FIRST_NOISE)]
    if len(columns.learnable):
        for length in np.unique(np.maximum(np.sqrt(3 / (_SIGNALS * found.noise)), _LENGTHSCALE)):
            candidates.append((np.append(found.lengthscales, length * own), found.noise))
    mean = controls.outcomes.mean(axis=1, keepdims=True)
    row_noise = controls._replace(covariates=inputs[pair.controls], outcomes=mean).row_noise()
    centred, rows = mean - prior_offset(mean, controls.weights, gp), np.arange(len(pair))
    # Features of a cluster's history explain its mean, so their signal is set against that noise.
    sizes = pair.n_control / row_noise.grouping.distinct.size if pair.whole_clusters else 1.0
    fits, most = [], _MOST_NOISE / (1 / sizes + row_noise.shock)
    for lengthscales, noise in candidates:
        space = Space(inputs / lengthscales, noise, gp, pair.n_control, len(pair), shared=True)
        fits.append((fit_noise(space, rows[pair.controls], centred, row_noise, gp, most), space))
    best = int(np.argmin([fit.loss for fit, _ in fits]))
    found = replace(found, lengthscales=candidates[best][0], noise=fits[best][0].ratios.item())
    return GaussianRegression(
        fits[best][1],
        rows[pair.controls],
        controls.outcomes,
        row_noise,
        gp,
        found,
        own_search=True,
        flat_level=True,
        solver=fits[best][0].solver,
    ).followed_by(rows[pair.target])
