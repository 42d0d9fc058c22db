"""A routine that fails on some builds gives way to one that does not."""

import os
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest
from helpers import LONG, assert_same, factor_panel, quietly
from scipy.linalg import eigh

from didbayes import did_bayes, did_classic
from didbayes.estimators.shared.logit import solve_each

DATA = factor_panel(30, 10, {8: 5})


def without_divide_and_conquer(matrix, driver, **options):
    if driver == "evd":
        matrix[:] = np.nan
        raise np.linalg.LinAlgError
    return eigh(matrix, driver=driver, **options)


@pytest.mark.parametrize("function", [did_bayes, did_classic])
def test_synthetic_trends_without_scipys_nnls(function):
    expected = quietly(function, "y ~ 1", DATA, trends="synthetic", **LONG)
    with mock.patch("didbayes.solvers.nnls", side_effect=RuntimeError) as failing:
        found = quietly(function, "y ~ 1", DATA, trends="synthetic", **LONG)
    assert failing.called
    assert_same(found, expected, 1e-3)


def test_a_fit_without_the_usual_eigendecomposition():
    expected = quietly(did_bayes, "y ~ x", DATA, **LONG)
    with (
        mock.patch("numpy.linalg.eigh", side_effect=np.linalg.LinAlgError),
        mock.patch("didbayes.gp.linalg.eigh", side_effect=without_divide_and_conquer) as spectral,
    ):
        found = quietly(did_bayes, "y ~ x", DATA, **LONG)
    assert spectral.called
    assert_same(found, expected, 1e-3)


def test_a_bar_that_the_environment_disables():
    code = "from didbayes import did_bayes, simulate; "
    code += "did_bayes('dy ~ 1', simulate.smooth(), treat='treat', progress=True)"
    environment = os.environ | {"TQDM_DISABLE": "1"}
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")


@pytest.mark.parametrize("matrices", [1, 4])
def test_each_system_is_solved_with_its_own_matrix_or_the_only_one(matrices):
    rng = np.random.default_rng(0)
    roots, vectors = rng.normal(size=(matrices, 3, 5)), rng.normal(size=(4, 3))
    grams = roots @ roots.transpose(0, 2, 1)
    solved = solve_each(grams, vectors)
    np.testing.assert_allclose((grams @ solved[..., None])[..., 0], vectors, atol=1e-9)
