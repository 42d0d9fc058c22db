"""The process on both the covariates and further features, in which it is nearly linear."""

from dataclasses import replace

import numpy as np

from didbayes.arrays import Floats
from didbayes.cells.block import Pair
from didbayes.estimators.bayes.lengthscales import Controls, find_lengthscales
from didbayes.estimators.shared.columns import Columns
from didbayes.gp.noise import best_noise, fit_noise, too_coarse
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
# Over so many inputs, the usual accuracy takes thousands of features and moves an estimate by a few
# hundredths of its s.d. So this many serve, unless they leave out ten times the usual.
_USUAL_RANK = 300
_SLACK = 10.0


def fit_feature_model(pair: Pair, columns: Columns, gp: GP, fixed: Floats) -> GaussianRegression:
    """The cells share all hyperparameters but ν, and so weigh the controls alike.

    Those of the features are chosen on the cells' mean, where the noise of one period hides least.
    """
    assert pair.features is not None
    controls = Controls.of(pair, columns.inputs, clustered=True)
    found = find_lengthscales([controls], gp, fixed[columns.learnable] / columns.scales)[0]
    inputs = np.hstack([columns.inputs, pair.features])
    per_feature = np.ones(pair.features.shape[1])
    without = np.where(np.isnan(fixed[columns.learnable]), LONGEST, found.lengthscales)
    candidates = [(np.append(without, _LENGTHSCALE * per_feature), _FIRST_NOISE)]
    if len(columns.learnable):
        for length in np.unique(np.maximum(np.sqrt(3 / (_SIGNALS * found.noise)), _LENGTHSCALE)):
            candidates.append((np.append(found.lengthscales, length * per_feature), found.noise))
    mean = controls.outcomes.mean(axis=1, keepdims=True)
    row_noise = controls._replace(covariates=inputs[pair.controls], outcomes=mean).row_noise()
    centred = mean - prior_offset(mean, controls.weights, gp)
    rows = np.arange(len(pair))
    # A cluster's features explain its mean, so their signal is set against that noise.
    sizes = pair.n_control / row_noise.grouping.distinct.size if pair.whole_clusters else 1.0
    most = _MOST_NOISE / (1 / sizes + row_noise.shock)
    training = rows[pair.controls]
    as_default = gp.solver == "auto" and gp.max_rank == GP.max_rank
    modest = replace(gp, max_rank=_USUAL_RANK) if as_default else gp

    def space_for(lengthscales: Floats, noise: float, gp: GP) -> Space:
        return Space(inputs / lengthscales, noise, gp, pair.n_control, len(pair), shared=True)

    # Only the best is refined: one that misses a covariate would ask for ever finer features.
    spaces = [space_for(*candidate, modest) for candidate in candidates]
    data = centred, row_noise, modest, most
    solvers = (space.solver(training, row_noise) for space in spaces)
    best = (
        int(np.argmin([best_noise(solver, *data).loss for solver in solvers])) if spaces[1:] else 0
    )
    space = spaces[best]
    lengthscales = candidates[best][0]
    del spaces, solvers  # Their features are large.
    fit = fit_noise(space, training, *data)
    if too_coarse(fit.solver, fit.ratios, gp, _SLACK):
        space = space_for(lengthscales, fit.ratios.item(), gp)
        fit = fit_noise(space, training, centred, row_noise, gp, most)
    found = replace(found, lengthscales=lengthscales, noise=fit.ratios.item())
    return GaussianRegression(
        space,
        training,
        controls.outcomes,
        row_noise,
        gp,
        found,
        searched_here=True,
        flat_level=True,
        solver=fit.solver,
    ).followed_by(rows[pair.target])
