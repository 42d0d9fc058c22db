"""Arranging parsed data again gives what reading a changed frame would, and changes no input."""

import copy

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, long_panel, quietly

from didbayes import did_bayes

DATA = long_panel(120, range(1, 7), (0, 0, 4, 5)).assign(
    state=lambda d: d["id"] % 12, x=lambda d: np.sin(d["id"])
)
FORMULA, OPTIONS = "y ~ x + C(state)", LONG | {"cluster": "state"}


@pytest.fixture
def parsed_and_refit():
    """The parsed data of one call, and a function that fits others with that call's options."""
    source = quietly(did_bayes, FORMULA, DATA, **OPTIONS)._source
    return source.parsed, source.fit


def test_a_refit_is_the_fit_of_the_changed_frame(parsed_and_refit):
    parsed, refit = parsed_and_refit
    before = copy.deepcopy(parsed)
    earlier, keep = (DATA["g"] - 1).clip(0), (DATA["on"] == 0).to_numpy()
    cohorts = np.where(earlier > 0, earlier, np.inf)
    expected = quietly(did_bayes, FORMULA, DATA.assign(g=earlier)[keep], **OPTIONS)
    pd.testing.assert_frame_equal(refit(parsed.reassigned(cohorts, keep)).tidy(), expected.tidy())

    original = quietly(did_bayes, FORMULA, DATA, **OPTIONS)
    assert str(refit(parsed).summary()) == str(original.summary())
    np.testing.assert_array_equal(parsed.covariates, before.covariates)
    assert parsed.index.account.losses == [] and parsed.index.account.kept.all()
