import pytest
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

from didbayes.estimators.learners import sklearn_models


@pytest.fixture(autouse=True)
def small_forests(monkeypatch):
    """A forest is fitted for every fold of every cell, and its size matters to no check here."""
    named_learner = sklearn_models.named_learner

    def with_few_trees(name, *, classifier):
        model = named_learner(name, classifier=classifier)
        is_forest = isinstance(model, RandomForestClassifier | RandomForestRegressor)
        return model.set_params(n_estimators=12) if is_forest else model

    monkeypatch.setattr(sklearn_models, "named_learner", with_few_trees)
