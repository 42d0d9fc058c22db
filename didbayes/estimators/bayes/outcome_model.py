"""Fit the Gaussian process to one comparison's outcomes."""

from dataclasses import replace

import numpy as np

from didbayes.arrays import Floats
from didbayes.cells.block import Pair
from didbayes.estimators.bayes.feature_model import fit_feature_model
from didbayes.estimators.bayes.lengthscales import Controls, find_lengthscales
from didbayes.estimators.bayes.sharing import SharedKernel
from didbayes.estimators.shared.columns import Columns
from didbayes.gp.families import FAMILIES
from didbayes.gp.laplace import LaplaceRegression
from didbayes.gp.laplace_mode import Observations
from didbayes.gp.model import Regression
from didbayes.gp.regression import GaussianRegression
from didbayes.gp.settings import GP
from didbayes.gp.space import Space


def fit_outcome_model(
    pair: Pair,
    columns: Columns,
    gp: GP,
    fixed: Floats,
    *,
    flat_level: bool,
    clustered: bool = False,
    family: str = "gaussian",
    shared: SharedKernel | None = None,
) -> Regression:
    """The prior for the comparison's mean functions. `fixed` holds given length-scales or NaN."""
    if pair.features is not None:
        return fit_feature_model(pair, columns, gp, fixed)
    controls = Controls.of(pair, columns.inputs, clustered=clustered)
    outcomes = controls.outcomes
    weights = controls.weights
    learnable = columns.learnable
    lengthscales = fixed[learnable] / columns.scales
    # With the level as the only parameter, plugging it in would leave no uncertainty at all.
    flat_level = flat_level or len(learnable) == 0
    if family != "gaussian":
        data = Observations(FAMILIES[family], outcomes[:, 0], weights)
        return LaplaceRegression(
            columns.inputs, data, gp, lengthscales, flat_level=flat_level, at_mode=flat_level
        )
    if shared is not None:
        space = shared.space(learnable)
        points = shared.points(pair)
        in_data_units = shared.found.lengthscales[learnable]
        found = replace(shared.found, lengthscales=in_data_units / columns.scales, rows=0)
    else:
        found = find_lengthscales([controls], gp, lengthscales)[0]
        _, first, points = np.unique(pair.points, return_index=True, return_inverse=True)
        inputs = columns.inputs[first] / found.lengthscales
        space = Space(inputs, found.noise, gp, pair.n_control, len(pair), shared=False)
    # Without inputs the search gives no signal at all, which a given `signal_sd` rules out.
    is_all_noise = len(learnable) == 0 and gp.signal_sd is None
    searched_here = is_all_noise or (outcomes.shape[1] == 1 and found.rows == pair.n_control)

    def train() -> GaussianRegression:
        training = points[pair.controls], outcomes, controls.row_noise()
        return GaussianRegression(
            space, *training, gp, found, searched_here=searched_here, flat_level=flat_level
        )

    if shared is None or not pair.controls_recur:
        return train().followed_by(points[pair.target])
    read = (learnable, points[pair.controls], *controls[1:])
    return shared.kept(read, train).followed_by(points[pair.target])
