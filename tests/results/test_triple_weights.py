"""The controls' weights in a triple difference."""

import pytest
from helpers import LONG, long_panel

from didbayes import did_bayes, did_classic


@pytest.mark.parametrize("function", [did_bayes, did_classic])
def test_signed_weights_give_the_estimate(function):
    data = long_panel(80, [1, 2], (0, 2)).eval("eligible = id // 2 % 2")
    fit = function("y ~ 1", data, eligible="eligible", **LONG)
    changes = data.pivot(index="id", columns="t", values="y").diff(axis=1)[2]
    weights = fit.control_weights()
    by_hand = changes[changes.index % 4 == 3].mean() - weights @ changes[weights.index]
    assert by_hand == pytest.approx(fit.params.item())
