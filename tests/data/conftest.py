import numpy as np
import pytest
from helpers import PANEL, quietly

from didbayes import did_bayes, simulate


@pytest.fixture(scope="session")
def original():
    data = simulate.staggered(120, periods=4, cohorts=(3, 4), effect=1.0, seed=3)
    data.attrs = {}
    data["time"] += 2000
    data["cohort"] = np.where(data["cohort"] > 0, data["cohort"] + 2000, 0)
    data["treat"] = (data["cohort"] > 0).astype(int)
    data["status"] = data["treat"] * (data["time"] >= data["cohort"])
    data["state"] = data["unit"] // 2
    data["region"] = np.array(["north", "south", "west"])[data["unit"] % 3]
    data["w"] = 1 + data["unit"] % 5 / 4
    return data


@pytest.fixture
def panel(original):
    return original.copy()


@pytest.fixture(scope="session")
def fit():
    """Two folds and clusters make the estimate depend on the order of units and clusters."""

    def run(data, formula="y ~ x1 + x2 + region", quiet=False, **options):
        options = PANEL | {"cluster": "state", "weights": "w", "folds": 2, "draws": 200} | options
        if quiet:
            return quietly(did_bayes, formula, data, **options)
        return did_bayes(formula, data, **options)

    return run


@pytest.fixture(scope="session")
def clean(original, fit):
    return fit(original)
