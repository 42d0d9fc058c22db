"""relative() of an outcome that is a logarithm."""

import numpy as np
import pytest
from helpers import LONG, long_panel, quietly

from didbayes import DataError, compare, did_bayes

DATA = long_panel(80, range(1, 8), (0, 5), effect=0.5, noise=0.2)
DATA = DATA.assign(y=DATA["y"] + 10, jobs=np.exp(DATA["y"] + 10))
FIT = did_bayes("y ~ 1", DATA, **LONG)


@pytest.mark.parametrize("outcome", ["np.log(jobs)", "np.log(1000 * jobs)", "log(jobs)"])
def test_a_logarithm_in_the_formula_needs_no_flag(outcome):
    effect = did_bayes(f"{outcome} ~ 1", DATA, **LONG).aggregate()
    share = effect.relative()
    np.testing.assert_allclose(share.params, np.expm1(effect.params))
    np.testing.assert_allclose(share.conf_int(), np.expm1(effect.conf_int()))
    np.testing.assert_allclose(share.bse, effect.bse * np.exp(effect.params))
    assert "exp(effect) - 1" in compare([share]).as_text()


@pytest.mark.parametrize("outcome", ["np.log10(jobs)", "I(100 * np.log(jobs))", "np.log1p(jobs)"])
def test_other_units_must_be_declared(outcome):
    effect = did_bayes(f"{outcome} ~ 1", DATA, **LONG).aggregate()
    with pytest.raises(DataError, match="Pass log=True"):
        effect.relative()
    assert effect.relative(log=True).params.item() == pytest.approx(np.expm1(effect.params.item()))
    assert effect.relative(log=False).params.item() == pytest.approx(0.05, abs=0.01)


def test_later_questions_keep_the_choice():
    shares, event = FIT.relative(log=True), FIT.aggregate("event")
    pairs = [
        (shares.aggregate("event").overall, event.overall),
        (quietly(shares.condition_on_pretrends), quietly(FIT.condition_on_pretrends)),
        (event.relative(log=True).relax_parallel_trends(), event.relax_parallel_trends()),
        (
            event.relax_parallel_trends().relative(True).overall,
            event.relax_parallel_trends().overall,
        ),
    ]
    for found, in_logs in pairs:
        np.testing.assert_allclose(found.conf_int(), np.expm1(in_logs.conf_int()))
    found, in_logs = (
        one.sensitivity(bounds=[0.5]).tidy()[["conf_low", "conf_high"]]
        for one in (event.relative(log=True), event)
    )
    np.testing.assert_allclose(found, np.expm1(in_logs))


def test_it_serves_a_difference_of_logarithms():
    changes = DATA.assign(y=DATA.groupby("id")["y"].diff())
    effect = did_bayes("y ~ 1", changes, differenced=True, **LONG).aggregate()
    assert effect.relative(log=True).params.item() == pytest.approx(np.expm1(0.5), abs=0.15)


def test_the_summary_shows_the_mean_that_it_divides_by():
    effect = FIT.aggregate()
    mean = DATA.loc[DATA["on"] == 1, "y"].mean() - effect.params.item()
    assert f"divides by is {mean:.4g}." in " ".join(effect.relative().summary().as_text().split())
