import warnings

import numpy as np

from didbayes import DidBayesWarning, did_bayes

PANEL = {"cohort": "cohort", "time": "time", "unit": "unit"}


def quietly(function, *args, **kwargs):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DidBayesWarning)
        return function(*args, **kwargs)


def fit_design(data, function=did_bayes, **options):
    """Fit a frame from didbayes.simulate as it asks to be fitted."""
    return quietly(function, data.attrs["formula"], data, **(data.attrs["columns"] | options))


def assert_same(result, expected, tolerance=1e-6):
    """Estimates equal to `tolerance` of a posterior s.d., and the s.d.s alike."""
    gap = np.abs(result.params.to_numpy() - expected.params.to_numpy())
    assert np.all(gap <= tolerance * expected.bse.to_numpy()), gap / expected.bse
    np.testing.assert_allclose(result.bse, expected.bse, rtol=max(1e-3, 5 * tolerance))
