"""What the draws and shares of a derived result must agree with."""

import numpy as np
import pytest
from helpers import LONG, long_panel, quietly

from didbayes import DataError, did_bayes

DATA = long_panel(200, range(1, 7), (0, 4))


def test_conditioned_draws_are_centred_on_the_estimates():
    fit = did_bayes("y ~ 1", DATA.eval("y = y + 5 * on"), **LONG)
    conditioned = quietly(fit.condition_on_pretrends)
    gaps = (conditioned.draws.mean() - conditioned.params) / conditioned.bse
    assert gaps.abs().max() < 0.2


def test_a_share_needs_a_positive_counterfactual_and_not_just_a_positive_outcome():
    effect = did_bayes("y ~ 1", DATA.eval("y = y - 1 + 5 * on"), **LONG).aggregate()
    with pytest.raises(DataError, match="clearly positive"):
        effect.relative()


def test_a_large_fall_has_its_share():
    data = DATA.eval("y = y + 10 - 9 * on")
    effect = did_bayes("y ~ 1", data, **LONG).aggregate()
    observed = data.loc[data["on"] == 1, "y"].mean()
    np.testing.assert_allclose(effect.relative().params, observed / (observed - effect.params) - 1)
