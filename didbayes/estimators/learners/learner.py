"""Fit a scikit-learn learner for the propensity score, or for the pilot of the outcome mean."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from didbayes.arrays import Floats, Ints
from didbayes.errors import DataError
from didbayes.estimators.learners import sklearn_models
from didbayes.recording import recorded_warnings

_HELD_OUT_FOLDS = 5
# A row must be out of bag in this share of the trees; fewer would make a poor forest.
_LEAST_TREES = 0.05


@dataclass(frozen=True)
class Learner:
    """Fits copies of one learner to some units. `messages` collects its warnings."""

    choice: Any
    inputs: Floats
    weights: Floats
    clusters: Ints
    seed: int
    messages: list[str]

    def predict(self, target: Floats, train: Ints, at: Ints, *, classifier: bool = False) -> Floats:
        """Predictions, or scores, at `at`. A forest never predicts a row that it has seen."""
        model = self._new_model(classifier)
        seen = np.isin(at, train)
        bagged = sklearn_models.bagged_step(model) if seen.any() else None
        if bagged is not None:
            bagged.set_params(oob_score=True)
        # Units are sorted by their data, and a learner's own splits may not shuffle them.
        shuffled = np.random.default_rng([self.seed, 5]).permutation(train)
        predicted, centre, scale = self._fit(model, target, shuffled, at, classifier)
        refit = seen & sklearn_models.holds_bagging(model)
        if bagged is not None:
            position = np.argsort(shuffled)[np.searchsorted(train, at[seen])]
            out_of_bag = (
                bagged.oob_decision_function_[:, 1] if classifier else bagged.oob_prediction_
            )
            predicted[seen] = centre + scale * out_of_bag[position]
            # A forest that resamples by weight has its heaviest rows in every bag.
            bags = bagged.estimators_samples_
            in_bag = np.bincount(np.concatenate([np.unique(b) for b in bags]), minlength=len(train))
            refit[seen] = (len(bags) - in_bag)[position] < _LEAST_TREES * len(bags)
        if refit.any():
            predicted[refit] = self._cross_predict(target, train, at[refit], classifier)
        if not np.isfinite(predicted).all():
            raise DataError(f"{type(model).__name__} predicted missing or infinite values.")
        return predicted

    def held_out_scores(self, treated: Floats) -> Floats:
        """Each unit's score from a fit that has not seen it, so that overfitting cannot trim it."""
        everyone = np.arange(len(treated))
        if sklearn_models.holds_bagging(self._new_model(classifier=True)):
            return self.predict(treated, everyone, everyone, classifier=True)
        return self._cross_predict(treated, everyone, everyone, classifier=True)

    def _cross_predict(self, target: Floats, train: Ints, at: Ints, classifier: bool) -> Floats:
        """Predict some training rows in a few groups of whole clusters, each left out in turn."""
        clusters, position = np.unique(self.clusters[at], return_inverse=True)
        strata = np.bincount(position, target[at]) > 0 if classifier else np.zeros(len(clusters))
        lottery = np.random.default_rng([self.seed, 6]).random(len(clusters))
        folds = (np.argsort(np.lexsort((lottery, strata))) % _HELD_OUT_FOLDS)[position]
        predicted = np.empty(len(at))
        for fold in np.unique(folds):
            held_out = at[folds == fold]
            rest = np.setdiff1d(train, held_out)
            if len(rest) < 2 or np.ptp(target[rest]) == 0:
                predicted[folds == fold] = (
                    target[rest].mean() if len(rest) else target[held_out].mean()
                )
            else:
                predicted[folds == fold] = self.predict(
                    target, rest, held_out, classifier=classifier
                )
        return predicted

    def _new_model(self, classifier: bool) -> Any:
        model = self.choice
        if isinstance(model, str):
            model = sklearn_models.named_learner(model, classifier=classifier)
        return sklearn_models.seeded_copy(model, self.seed)

    def _fit(
        self, model: Any, target: Floats, train: Ints, at: Ints, classifier: bool
    ) -> tuple[Floats, float, float]:
        """The predictions, and the centre and scale on which the model saw the target."""
        from sklearn import config_context

        named = isinstance(self.choice, str)
        centre = 0.0
        scale = 1.0
        if named and not classifier:
            centre = target[train].mean()
            scale = target[train].std() or 1.0
        labels = target[train].astype(int) if classifier else (target[train] - centre) / scale
        weights = self.weights[train]
        extra = {}
        if np.ptp(weights):
            extra[str(sklearn_models.weight_argument(model))] = weights / weights.mean()
        routed = config_context(enable_metadata_routing=sklearn_models.routes_weights(model))
        with routed, recorded_warnings() as said:
            model.fit(self.inputs[train], labels, **extra)
            inputs = self.inputs[at]
            predicted = model.predict_proba(inputs)[:, 1] if classifier else model.predict(inputs)
        # The built-in network's iteration limit is its early stopping, and no cause for alarm.
        if not named:
            lines = (text.partition("\n")[0] for text in said if "OOB scores" not in text)
            self.messages.extend(f"{type(model).__name__}: {line}" for line in lines)
        return centre + scale * np.array(predicted, dtype=float).ravel(), centre, scale
