"""Set up a scikit-learn estimator: names, seeds, sample weights and bagging.

scikit-learn is imported inside the functions, because importing it takes a second.
"""

from typing import Any


def named_learner(name: str, *, classifier: bool) -> Any:
    """The learner behind a name."""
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


def seeded_copy(model: Any, seed: int) -> Any:
    """An unfitted copy, in which every estimator and splitter without a seed has this one."""
    from sklearn.base import clone

    model = clone(model)
    seed = seed % 2**32
    settings = model.get_params()
    unseeded = [k for k, v in settings.items() if k.endswith("random_state") and v is None]
    for value in settings.values():
        if hasattr(value, "get_n_splits") and getattr(value, "random_state", 0) is None:
            value.random_state = seed
    return model.set_params(**dict.fromkeys(unseeded, seed))


def will_have(model: Any, method: str) -> bool:
    """Whether the model has the method once fitted; a stack chooses its last learner only then."""
    if hasattr(model, method):
        return True
    settings = model.get_params() if hasattr(model, "get_params") else {}
    if not any(k.endswith("final_estimator") and v is None for k, v in settings.items()):
        return False
    from sklearn.base import is_classifier

    return method == "predict" or bool(is_classifier(model))


def routes_weights(model: Any) -> bool:
    """Whether metadata routing is on, and some part of the model has asked for the weights."""
    from sklearn import get_config
    from sklearn.utils.metadata_routing import get_routing_for_object

    if not get_config()["enable_metadata_routing"]:
        return False
    try:
        return bool(get_routing_for_object(model).consumes("fit", ["sample_weight"]))
    except NotImplementedError:  # Older versions of some meta-estimators cannot route.
        return False


def weight_argument(model: Any) -> str | None:
    """The keyword under which a model's fit() takes weights, or None."""
    import inspect

    from sklearn.pipeline import Pipeline

    if routes_weights(model):
        return "sample_weight"
    if isinstance(model, Pipeline):
        name, last = model.steps[-1]
        inner = weight_argument(last)
        return inner and f"{name}__{inner}"
    parameters = inspect.signature(model.fit).parameters
    named = "sample_weight" in parameters
    if not named and not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        return None
    # Older ensembles name the weights in fit(), whether or not their members take them.
    if named and not hasattr(model, "named_estimators"):
        return "sample_weight"
    # A meta-estimator hands its keywords on as they are.
    settings = model.get_params(deep=False)
    wrapped = [settings.get(name) for name in ("estimator", "regressor", "final_estimator")]
    wrapped += [member for _, member in settings.get("estimators") or []]
    keywords = {weight_argument(member) for member in wrapped if hasattr(member, "fit")}
    keywords = keywords or {"sample_weight"}
    return keywords.pop() if len(keywords) == 1 else None


def bagged_step(model: Any) -> Any | None:
    """The forest or other bagged ensemble that makes the model's predictions, if one does."""
    while hasattr(model, "steps"):
        model = model.steps[-1][1]
    bagged = hasattr(model, "oob_score") and getattr(model, "bootstrap", False)
    return model if bagged else None


def holds_bagging(model: Any) -> bool:
    """Whether there is a forest anywhere inside, which will have memorised its training rows."""
    return any(name.endswith("oob_score") for name in model.get_params())
