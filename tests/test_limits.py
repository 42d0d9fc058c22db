"""A question whose size multiplies the draws is refused before it takes any memory."""

import tracemalloc

import numpy as np
import pytest
from helpers import LONG, long_panel, quietly

from didbayes import compare, did_bayes, simulate

DATA = long_panel(400, range(1, 5), (0, 4)).assign(x=lambda d: np.sin(d["id"]))
MANY = np.linspace(-0.5, 0.5, 1_000_000)
QUESTIONS = {
    "points": lambda fit: fit.heterogeneity(at=MANY[:100_000]),
    "points times draws": lambda fit: fit.heterogeneity(at=MANY[:6_000]),
    "bounds": lambda fit: fit.aggregate("event").sensitivity(bounds=MANY + 1),
    "endless bounds": lambda fit: fit.aggregate("event").sensitivity("smoothness", range(10**15)),
    "digits": lambda fit: compare([fit], digits=10**9),
    "replications": lambda fit: simulate.monte_carlo(simulate.smooth, replications=10**9),
}


@pytest.fixture(scope="module")
def fit():
    return did_bayes("y ~ 1", DATA, by="x", **LONG | {"draws": 20_000})


@pytest.mark.parametrize("question", QUESTIONS)
def test_oversized_questions(fit, question):
    tracemalloc.start()
    with pytest.raises(ValueError, match="past the limit"):
        QUESTIONS[question](fit)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6


def test_too_many_event_times_for_so_many_levels():
    data = long_panel(200, range(1, 104), (0, 50)).assign(k=lambda d: d["id"] // 4)
    levels = quietly(did_bayes, "y ~ 1", data, by="C(k)", **LONG).heterogeneity()
    with pytest.raises(ValueError, match="past the limit.*min_e= and max_e="):
        levels.event_study(1)
    assert len(levels.event_study(1, min_e=-3, max_e=1).params) == 4
