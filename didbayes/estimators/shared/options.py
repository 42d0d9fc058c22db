"""The estimation options of the two entry points, checked before any data are read."""

from dataclasses import dataclass
from typing import Any, ClassVar

from didbayes import limits
from didbayes.data.design import Design
from didbayes.data.spec import Spec
from didbayes.errors import check_choice, check_integer, is_number
from didbayes.estimators.learners.sklearn_models import will_have
from didbayes.gp.families import FAMILIES
from didbayes.gp.settings import GP

# Stands for values that were given row by row.
GIVEN = "given"
LINEAR_METHODS = ["dr", "dr_improved", "or", "ipw"]
_SYNTHETIC_ERRORS = ["jackknife", "placebo"]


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

    defaults: ClassVar[dict[str, Any]] = {}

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

    def pools_periods(self, design: Design) -> bool:
        """Whether cross-sections are averaged over the treated of both periods, as R does."""
        return False

    def refuse(self, names: list[str], target: str) -> None:
        """Refuse those of the named options that were changed from their defaults."""
        for name in names:
            value = getattr(self, name)
            if value != self.defaults[name] and not (name == "folds" and value == 1):
                raise ValueError(f"{name}= cannot apply to {target}; leave it out.")

    def check_trends(self, spec: Spec, *, covariates: bool = False) -> None:
        """Refuse what the assumption on trends cannot be combined with."""
        if spec.trends != "parallel":
            self.refuse(list(self.defaults), f"trends={spec.trends!r}")

    def refuse_without_covariates(self) -> None:
        self.refuse(list(self.defaults), "a formula without covariates")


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

    defaults: ClassVar[dict[str, Any]] = {
        "propensity": "logit",
        "pilot": "gp",
        "folds": "auto",
        "trim": None,
    }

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
        if self.method == "or":
            self.refuse(["pilot", "folds"], "method='or'")
            if self.trim is None:
                self.refuse(["propensity"], "method='or' without trim=")
            if self.gp.adjustment != GP.adjustment:
                raise ValueError("GP(adjustment=) cannot apply to method='or'; leave it out.")
        low_rank = self.gp.solver == "low_rank" or self.gp.max_rank != GP.max_rank
        if self.family != "gaussian" and (low_rank or self.gp.noise_sd is not None):
            raise ValueError(
                f"family={self.family!r} has neither a noise_sd nor a low-rank solver; leave those "
                "out of GP(...)."
            )

    def check_trends(self, spec: Spec, *, covariates: bool = False) -> None:
        super().check_trends(spec)
        name, gp = f"trends={spec.trends!r}", self.gp
        if spec.trends != "parallel" and (self.inference, self.family) != ("robust", "gaussian"):
            raise ValueError(f"{name} needs inference='robust' and family='gaussian'.")
        if spec.trends != "parallel" and (gp.mean, gp.signal_sd, gp.noise_sd) != (None,) * 3:
            raise ValueError(f"A fixed mean, signal_sd or noise_sd cannot apply to {name}.")
        if spec.trends == "synthetic" and gp.pooling != "auto":
            raise ValueError(f"GP(pooling=) cannot apply to {name}; leave it out.")

    def refuse_without_covariates(self) -> None:
        super().refuse_without_covariates()
        if self.gp != GP():
            raise ValueError("gp= cannot apply to a formula without covariates; leave it out.")


@dataclass(frozen=True, kw_only=True)
class ClassicOptions(Options):
    """The options of `did_classic`. A learner left as None is the method's own default."""

    defaults: ClassVar[dict[str, Any]] = {
        "propensity": None,
        "pilot": None,
        "folds": "auto",
        "trim": None,
    }

    def __post_init__(self) -> None:
        check_choice("method", self.method, [*LINEAR_METHODS, "twfe", "dml"])
        check_choice(
            "inference", self.inference, ["analytic", "bayesian_bootstrap", *_SYNTHETIC_ERRORS]
        )
        super().__post_init__()
        if self.inference != "analytic" and self.method not in LINEAR_METHODS:
            raise ValueError(f"method={self.method!r} supports inference='analytic' only.")
        if self.method == "dml":
            if self.folds == 1:
                raise ValueError("method='dml' is cross-fitted, so folds must be at least 2.")
            return
        target = f"method={self.method!r}"
        self.refuse(["pilot", "folds"] + ["trim"] * (self.method == "twfe"), target)
        own_logit = self.method in ("dr", "ipw") and self.propensity == "logit"
        if self.trim is None and not own_logit:
            self.refuse(["propensity"], f"{target} without trim=")

    def check_trends(self, spec: Spec, *, covariates: bool = False) -> None:
        name, synthetic = f"trends={spec.trends!r}", spec.trends == "synthetic"
        if self.inference in _SYNTHETIC_ERRORS and not synthetic:
            raise ValueError(f"inference={self.inference!r} needs trends='synthetic'.")
        if spec.trends == "parallel":
            return
        if self.method not in (["dr"] if synthetic else ["dr", "or", "ipw"]):
            raise ValueError(f"method={self.method!r} cannot apply to {name}; leave it out.")
        if self.inference == "bayesian_bootstrap":
            raise ValueError(f"inference={self.inference!r} cannot apply to {name}; leave it out.")
        super().check_trends(spec)
        extras = {
            "covariates": covariates,
            "weights": spec.weights is not None,
            "not-yet-treated controls": spec.control_group != "never_treated",
        }
        if synthetic and (given := [extra for extra, used in extras.items() if used]):
            raise ValueError(f"did_classic takes no {given[0]} with {name}. Use did_bayes.")

    def pools_periods(self, design: Design) -> bool:
        return not design.panel and not design.triple and self.method in LINEAR_METHODS
