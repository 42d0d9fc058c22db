"""The estimation options of the two entry points, each checked on its own."""

from dataclasses import dataclass
from typing import Any

from didbayes import limits
from didbayes.errors import check_choice, check_integer, is_number
from didbayes.estimators.learners.sklearn_models import will_have
from didbayes.gp.families import FAMILIES
from didbayes.gp.settings import GP
from didbayes.support.features import FeatureSet

# Stands for values that were given row by row.
GIVEN = "given"


@dataclass(frozen=True, kw_only=True)
class Options:
    """What the Bayesian and the classical estimators have in common."""

    method: str
    inference: str
    propensity: Any
    pilot: Any
    folds: int | str
    trim: float | None
    draws: int
    seed: int

    def __post_init__(self) -> None:
        check_integer("draws", self.draws, limits.MIN_DRAWS, limits.DRAWS)
        check_integer("seed", self.seed, 0)
        if self.trim is not None and not (is_number(self.trim) and 0 < self.trim < 1):
            raise ValueError(f"trim={self.trim!r} must lie between 0 and 1, such as 0.01.")
        if not isinstance(self.folds, str):
            check_integer("folds", self.folds, 1)
            object.__setattr__(self, "folds", int(self.folds))
        if not isinstance(self.propensity, str | None):
            _check_learner("propensity", self.propensity, "predict_proba", "classifier")
        if isinstance(self.pilot, str):
            check_choice("pilot", self.pilot, ["gp", "forest", "neural_net"])
        elif self.pilot is not None:
            _check_learner("pilot", self.pilot, "predict", "regressor")
            if will_have(self.pilot, "predict_proba"):
                raise ValueError("pilot= takes a scikit-learn regressor, not a classifier.")

    @property
    def score_model(self) -> Any:
        """What `propensity` means for this method."""
        if self.propensity is None:
            return "forest" if self.method == "dml" else "logit"
        return self.propensity


def _check_learner(option: str, learner: Any, method: str, kind: str) -> None:
    if isinstance(learner, type) or not (hasattr(learner, "fit") and will_have(learner, method)):
        raise ValueError(
            f"{option}={learner!r} must be a name or an instance of a scikit-learn {kind} with "
            f"{method}()."
        )


@dataclass(frozen=True, kw_only=True)
class BayesOptions(Options):
    """The options of `did_bayes`."""

    family: str
    gp: GP

    def __post_init__(self) -> None:
        check_choice("method", self.method, ["dr", "or"])
        check_choice("inference", self.inference, ["robust", "model"])
        check_choice("family", self.family, ["gaussian", *FAMILIES])
        for name in ("propensity", "pilot"):
            if getattr(self, name) is None:
                raise ValueError(f"{name}=None is not an option; leave it out for the default.")
        super().__post_init__()
        if not isinstance(self.gp, GP):
            raise ValueError(f"gp= takes didbayes.GP(...), not {self.gp!r}.")


@dataclass(frozen=True, kw_only=True)
class ClassicOptions(Options):
    """The options of `did_classic`. A learner left as None is the method's own default."""

    def __post_init__(self) -> None:
        methods = ["dr", "dr_improved", "or", "ipw", "twfe", "imputation", "dml"]
        check_choice("method", self.method, methods)
        check_choice(
            "inference", self.inference, ["analytic", "bayesian_bootstrap", "jackknife", "placebo"]
        )
        super().__post_init__()


def pools_periods(features: FeatureSet) -> bool:
    """Whether cross-sections are averaged over the treated of both periods, as R does."""
    others = {"triple", "dml", "twfe", "imputation"}
    return {"classic", "survey"} <= features and features.isdisjoint(others)
