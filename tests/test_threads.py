"""A fit leaves the process's BLAS threads and warning filters as it found them."""

import threading
import warnings

import joblib
import numpy as np
import pytest
from helpers import PANEL
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_info, threadpool_limits

from didbayes import did_bayes, simulate

DATA = simulate.smooth(150)
EVENTS = {name: threading.Event() for name in ("a in", "b in", "a out")}
SEEN = []


def blas():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


def state():
    return list(warnings.filters), warnings.showwarning, blas()


@pytest.fixture(autouse=True)
def two_blas_threads():
    """Set from a thread that ends, since threadpoolctl lets only one live thread make changes."""

    def set_to(count):
        thread = threading.Thread(target=threadpool_limits, args=(count, "blas"))
        thread.start()
        thread.join()

    did_bayes("dy ~ x1", DATA, treat="treat", propensity=LogisticRegression(), draws=100)
    found = max(blas())
    set_to(2)
    yield
    set_to(found)


class Waiting(RegressorMixin, BaseEstimator):
    def __init__(self, signal=None, wait=None):
        self.signal, self.wait = signal, wait

    def fit(self, X, y):
        SEEN.append(blas())
        with warnings.catch_warnings():  # As scikit-learn's own code does.
            warnings.simplefilter("ignore", FutureWarning)
            if self.signal:
                EVENTS[self.signal].set()
                assert EVENTS[self.wait].wait(20)
        return self

    def predict(self, X):
        return np.zeros(len(X))


def fit(pilot):
    did_bayes("dy ~ x1", DATA, treat="treat", draws=100, folds=1, pilot=pilot)


@pytest.mark.filterwarnings("ignore::didbayes.DidBayesWarning")
def test_small_fits_use_one_blas_thread_and_put_the_setting_back():
    before = state()
    fit(Waiting())
    assert set(SEEN[-1]) == {1} and set(before[-1]) == {2}
    assert state() == before


@pytest.mark.filterwarnings("ignore::didbayes.DidBayesWarning")
def test_fits_that_overlap_in_two_threads():
    before = state()
    a = threading.Thread(target=fit, args=(Waiting("a in", "b in"),))
    b = threading.Thread(target=fit, args=(Waiting("b in", "a out"),))
    a.start()
    assert EVENTS["a in"].wait(20)
    b.start()
    a.join()
    with pytest.raises(RuntimeWarning):  # This suite's filter still rules in other threads.
        warnings.warn("mine", RuntimeWarning, stacklevel=1)
    EVENTS["a out"].set()
    b.join()
    assert state() == before


def test_the_threading_backend():
    before, data = state(), simulate.staggered(200)
    for _ in range(3):
        with joblib.parallel_config(backend="threading"):
            did_bayes("y ~ x1", data, **PANEL, propensity=LogisticRegression(), n_jobs=2, draws=100)
        assert state() == before
