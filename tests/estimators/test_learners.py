"""scikit-learn learners behave as they do in scikit-learn."""

from functools import partial

import numpy as np
import pytest
import sklearn
from helpers import fit_design
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import (
    RandomForestClassifier,
    RandomForestRegressor,
    StackingRegressor,
    VotingRegressor,
)
from sklearn.linear_model import LogisticRegression, Ridge, RidgeCV
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.tree import DecisionTreeClassifier

from didbayes import DataError, did_classic, simulate
from didbayes.estimators.learners import Learner

DATA = simulate.smooth(200).assign(w=np.linspace(1, 9, 200))
INPUTS, ROWS = DATA[["x1", "x2"]].to_numpy(), np.arange(200)
dml = partial(fit_design, function=did_classic, method="dml", propensity="logit", draws=100)


def learner(model, weights=1.0):
    return Learner(model, INPUTS, weights * np.ones(200), ROWS, 0, [])


@pytest.mark.parametrize(
    "model",
    [
        RandomForestRegressor(30),
        make_pipeline(RandomForestRegressor(30)),
        GridSearchCV(RandomForestRegressor(10), {}, cv=2),
    ],
    ids=["bare", "pipeline", "search"],
)
def test_a_forest_never_predicts_a_row_from_itself_however_heavy(model):
    rng = np.random.default_rng(0)
    noise, weights = 10 + rng.standard_normal(200), np.where(ROWS < 5, 100.0, 1.0)
    noise[0] = 1000
    forest = learner(model, weights)
    predicted = forest.predict(noise, ROWS, ROWS)
    assert 7 < predicted[0] < 13  # Neither its own 1000, nor scikit-learn's placeholder 0.
    assert predicted.min() > 6 and forest.messages == []


def test_out_of_bag_predictions_return_to_their_own_rows():
    target = 5 * INPUTS[:, 0]
    predicted = learner(RandomForestRegressor(30)).predict(target, ROWS, ROWS)
    assert np.corrcoef(predicted, target)[0, 1] > 0.98


def test_rows_reach_a_learner_in_an_order_unrelated_to_the_outcome():
    seen = []

    class Spy(RegressorMixin, BaseEstimator):
        def fit(self, X, y):
            seen.extend(np.corrcoef(np.arange(len(y)), v)[0, 1] for v in (y, abs(y - y.mean())))
            return self

        def predict(self, X):
            return np.zeros(len(X))

    dml(simulate.smooth(1000), pilot=Spy())
    assert len(seen) == 10 and np.abs(seen).max() < 0.2


def test_splitters_are_seeded_and_the_order_of_rows_does_not_matter():
    splitter = KFold(3, shuffle=True)
    pilot = RidgeCV(alphas=np.geomspace(0.1, 100, 15), cv=splitter)
    assert len({dml(DATA, pilot=pilot, folds=2).params.item() for _ in range(2)}) == 1
    assert splitter.random_state is None
    forest = RandomForestRegressor(5)
    ordered, reverse = (dml(d, pilot=forest, folds=d.index % 2) for d in (DATA, DATA[::-1]))
    assert ordered.params.item() == reverse.params.item()


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize(
    "wrap",
    [
        lambda model: model,
        make_pipeline,
        lambda model: VotingRegressor([("a", model)]),
        TransformedTargetRegressor,
        lambda model: GridSearchCV(model, {}, cv=2),
    ],
    ids=["bare", "pipeline", "voting", "transformed", "search"],
)
def test_weights_reach_the_learner_inside(wrap, routing):
    target, weights = DATA["dy"].to_numpy(), DATA["w"].to_numpy()
    expected = Ridge().fit(INPUTS, target, weights / weights.mean()).predict(INPUTS)
    with sklearn.config_context(enable_metadata_routing=routing):
        predicted = learner(wrap(Ridge()), weights).predict(target, ROWS, ROWS)
    np.testing.assert_allclose(predicted, expected)


def test_a_learner_that_asks_for_the_weights_gets_them_on_any_worker():
    data = simulate.staggered(120, periods=4, cohorts=(3, 4), weights=True)
    expected = dml(data, pilot=Ridge())
    with sklearn.config_context(enable_metadata_routing=True):
        routed = make_pipeline(Ridge().set_fit_request(sample_weight=True))
        np.testing.assert_allclose(dml(data, pilot=routed, n_jobs=2).params, expected.params)


def test_a_stack_is_a_regressor_and_a_wrapped_learner_must_take_weights():
    stack = dml(DATA, pilot=StackingRegressor([("a", Ridge())]))
    assert stack.params.item() == pytest.approx(dml(DATA, pilot=Ridge()).params.item(), abs=0.1)
    with pytest.raises(DataError, match="takes no sample_weight"):
        dml(DATA, weights="w", pilot=VotingRegressor([("a", KNeighborsRegressor())]))


def test_trimming_uses_held_out_scores():
    data = simulate.smooth(400).assign(treat=np.arange(400) % 2)  # Every true score is a half.

    def treated_left(model):
        fit = fit_design(data, did_classic, trim=0.1, propensity=model)
        return fit.diagnostics["n_treated"].item(), fit.diagnostics["n_control"].item()

    forest = RandomForestClassifier(40)
    assert treated_left(make_pipeline(forest)) == treated_left(forest)
    assert min(treated_left(forest)) > 180
    # In its own sample, a full tree would give every treated unit a score of one.
    assert treated_left(DecisionTreeClassifier()) == pytest.approx((100, 100), abs=25)


def test_dml_trims_on_the_unscaled_columns_that_its_learners_get():
    data = DATA.assign(x1=np.exp(DATA["x1"]), x2=np.exp(DATA["x2"]))
    logs = make_pipeline(FunctionTransformer(np.log), LogisticRegression())
    trimmed = dml(data, pilot=Ridge(), propensity=logs, trim=0.2).diagnostics["trimmed"].item()
    assert trimmed == pytest.approx((DATA["x1"] > np.log(4)).sum(), abs=12)
