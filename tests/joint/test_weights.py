"""Averages do not depend on how their weights are stored, or their draws added."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit_design, quietly
from scipy import sparse

from didbayes import did_bayes, did_classic, simulate
from didbayes.joint import weights
from didbayes.joint.distribution import Joint
from didbayes.joint.factors import DeferredDraws

PANEL = simulate.staggered(200)
COUNTS = PANEL.assign(y=np.random.default_rng(0).poisson(np.exp(2 + PANEL["y"] / 5)))
SINCE = COUNTS["time"] - COUNTS["cohort"]
SWITCHES = COUNTS.assign(on=(COUNTS["cohort"] > 0) * (SINCE >= 0) * (1 + COUNTS["unit"] % 2))


def answers(function):
    for trends in ("parallel", "proportional"):
        fit = fit_design(COUNTS, function, trends=trends)
        for kind in ("simple", "event", "cohort"):
            yield fit.aggregate(kind).tidy()
            yield quietly(fit.aggregate(kind).relative).tidy()
    columns = {"treat": "on", "time": "time", "unit": "unit", "carryover": "any"}
    yield quietly(function, "y ~ 1", SWITCHES, **columns).aggregate("event").per_dose().tidy()


@pytest.mark.parametrize("function", [did_bayes, did_classic])
@pytest.mark.parametrize("few", [0, 30])
def test_sparse_weights_give_what_dense_ones_do(monkeypatch, function, few):
    """With 30, the weights on the cohorts' sizes stay dense, and those on the cells do not."""
    dense = list(answers(function))
    monkeypatch.setattr(weights, "FEW_WEIGHTS", few)
    for found, expected in zip(answers(function), dense, strict=True):
        pd.testing.assert_frame_equal(found, expected, rtol=1e-8)


def test_errors_that_are_drawn_together_are_the_sum_of_their_draws(monkeypatch):
    together = list(answers(did_bayes))
    monkeypatch.setattr(DeferredDraws, "plus", Joint.plus)
    for found, expected in zip(answers(did_bayes), together, strict=True):
        pd.testing.assert_frame_equal(found, expected, rtol=1e-8)


@pytest.mark.parametrize("rows", [3, weights.FEW_WEIGHTS])
def test_weights_in_one_place_are_added(rows):
    places = np.array([0, 2, 0]), np.array([1, 0, 1])
    matrix = weights.weight_matrix(np.array([1.0, 2.0, 4.0]), *places, (rows, 2))
    assert sparse.issparse(matrix) == (rows > 3)
    assert sparse.csr_array(matrix).toarray()[:3].tolist() == [[0, 5], [0, 0], [2, 0]]
