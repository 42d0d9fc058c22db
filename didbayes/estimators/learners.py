"""scikit-learn learners for the propensity score and the pilot of the outcome mean."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from didbayes.arrays import Floats, Ints
from didbayes.errors import DataError


def named_learner(name: str, *, classifier: bool) -> Any:
    """The learner behind a name. scikit-learn is imported here because that takes a second."""
    from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
    from sklearn.model_selection import GridSearchCV, ShuffleSplit
    from sklearn.neural_network import MLPRegressor

    if classifier:
        # Leaves of one unit would give scores of 0 and 1, whose odds are useless as weights.
        return RandomForestClassifier(n_estimators=100, min_samples_leaf=10)
    if name == "forest":
        return RandomForestRegressor(n_estimators=100, min_samples_leaf=5)
    network = MLPRegressor(
        hidden_layer_sizes=(16,), activation="tanh", solver="lbfgs", max_iter=100
    )
    # A light penalty suits a strong signal, and would fit the noise under a weak one.
    split = ShuffleSplit(n_splits=1, test_size=0.3, random_state=0)
    return GridSearchCV(
        network, {"alpha": [20.0, 0.05]}, cv=split, scoring="neg_mean_squared_error"
    )


def weight_argument(learner: Any) -> str | None:
    """The keyword under which a learner's fit() takes weights, or None."""
    from sklearn.pipeline import Pipeline
    from sklearn.utils.validation import has_fit_parameter

    if isinstance(learner, Pipeline):
        name, last = learner.steps[-1]
        inner = weight_argument(last)
        return inner and f"{name}__{inner}"
    if hasattr(learner, "estimator") and hasattr(learner, "cv") and hasattr(learner, "refit"):
        return weight_argument(learner.estimator)  # A search passes it on.
    return "sample_weight" if has_fit_parameter(learner, "sample_weight") else None


@dataclass(frozen=True)
class Learner:
    """Fits copies of one learner to a block's units. `messages` collects its warnings."""

    choice: Any
    inputs: Floats
    weights: Floats
    seed: int
    messages: list[str]

    def predict(self, target: Floats, train: Ints, at: Ints, *, classifier: bool = False) -> Floats:
        """Predictions, or scores, at `at`. A forest predicts its own training rows out of bag."""
        from sklearn.base import clone

        named = isinstance(self.choice, str)
        model = named_learner(self.choice, classifier=classifier) if named else clone(self.choice)
        settings = model.get_params()
        unseeded = [k for k, v in settings.items() if k.endswith("random_state") and v is None]
        model.set_params(**dict.fromkeys(unseeded, self.seed % 2**32))
        seen = np.isin(at, train)
        out_of_bag = seen.any() and "oob_score" in settings and settings.get("bootstrap", False)
        if out_of_bag:
            model.set_params(oob_score=True)
        centre, scale = 0.0, 1.0
        if named and not classifier:
            centre, scale = target[train].mean(), target[train].std() or 1.0
        weights = self.weights[train]
        extra = {str(weight_argument(model)): weights / weights.mean()} if np.ptp(weights) else {}
        labels = target[train].astype(int) if classifier else (target[train] - centre) / scale
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model.fit(self.inputs[train], labels, **extra)
            inputs = self.inputs[at]
            predicted = model.predict_proba(inputs)[:, 1] if classifier else model.predict(inputs)
        # The built-in network's iteration limit is its early stopping, and no cause for alarm.
        if not named:
            self.messages.extend(
                f"{type(model).__name__}: {str(item.message).splitlines()[0]}" for item in caught
            )
        predicted = np.array(predicted, dtype=float).ravel()
        if out_of_bag:
            own = model.oob_decision_function_[:, 1] if classifier else model.oob_prediction_
            predicted[seen] = own[np.searchsorted(train, at[seen])]
        if not np.isfinite(predicted).all():
            raise DataError(f"{type(model).__name__} predicted missing or infinite values.")
        return centre + scale * predicted
