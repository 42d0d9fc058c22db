"""Everything that a call can ask for: the estimators, the designs and the options.

A call is described by the names of its features. Each is declared here once, with the words that
messages use for it and an example call. tests/combinations runs every example against every other.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from didbayes.gp.settings import GP

# The arguments of a call by name, with "function" for the name of the entry point.
Call = Mapping[str, Any]
FeatureSet = frozenset[str]


@dataclass(frozen=True)
class Feature:
    """One thing that a call can ask for, or that can be true of its data or of a result.

    Attributes
    ----------
    name
        Its key in the table of refusals.
    label
        How messages and the manual refer to it.
    detect
        Whether a call has it. Without this it is found in the data, or is a variant.
    remove, add
        Advice on doing without it, and on getting it. Empty where a user cannot.
    describes_data
        Whether it follows from the kind of data, so that removing it is a last resort.
    choice_of
        Features with the same value exclude each other.
    variant_of
        The features that this one is a special case of.
    arguments, terms, data
        The example: its arguments, its terms in the formula, and the traits of its data.
    exempt
        The generated checks that do not apply to it, each with the reason.
    """

    name: str
    label: str
    detect: Callable[[Call], Any] | None = None
    remove: str = ""
    add: str = ""
    describes_data: bool = False
    choice_of: str = ""
    variant_of: tuple[str, ...] = ()
    arguments: Mapping[str, Any] = field(default_factory=dict)
    terms: tuple[str, ...] = ()
    data: tuple[str, ...] = ()
    exempt: Mapping[str, str] = field(default_factory=dict)


def _choice(name: str, argument: str, value: Any, **details: Any) -> Feature:
    """The feature of passing one of an argument's values."""
    usual: dict[str, Any] = {
        "detect": lambda call: call.get(argument) == value,
        "remove": f"leave out {argument}=",
        "add": f"pass {argument}={value!r}",
        "choice_of": argument,
        "arguments": {argument: value},
    }
    return Feature(name, f"{argument}={value!r}", **(usual | details))


def _argument(name: str, argument: str, example: Any, **details: Any) -> Feature:
    """The feature of passing an argument whose default is None."""
    usual: dict[str, Any] = {
        "detect": lambda call: call.get(argument) is not None,
        "remove": f"leave out {argument}=",
        "arguments": {argument: example},
    }
    return Feature(name, f"{argument}=", **(usual | details))


def _gp_setting(name: str, setting: str, example: Any, **details: Any) -> Feature:
    """The feature of changing one setting of the Gaussian process."""
    return Feature(
        name,
        f"GP({setting}=)",
        lambda call: getattr(call.get("gp", GP), setting) != getattr(GP, setting),
        remove=f"leave {setting}= out of GP()",
        variant_of=("gp",),
        arguments={"gp": {setting: example}},
        **details,
    )


def _names_propensity(call: Call) -> bool:
    return call["propensity"] is not None and not _is(call["propensity"], "logit")


def _names_pilot(call: Call) -> bool:
    is_default = call["function"] == "did_bayes" and _is(call["pilot"], "gp")
    return call["pilot"] is not None and not is_default


def _is(value: Any, name: str) -> bool:
    return isinstance(value, str) and value == name


_RANDOM_SPLITS = "Repeated rows change how units are split at random."
_IN_DATA_UNITS = "The setting is in the units of the data."

ESTIMATORS = [
    Feature(
        "bayes",
        "did_bayes",
        lambda call: call["function"] == "did_bayes",
        add="use did_bayes",
        choice_of="function",
        arguments={"function": "did_bayes"},
    ),
    Feature(
        "classic",
        "did_classic",
        lambda call: call["function"] == "did_classic",
        choice_of="function",
        arguments={"function": "did_classic"},
    ),
    _choice("or", "method", "or"),
    _choice("ipw", "method", "ipw"),
    _choice("dr_improved", "method", "dr_improved"),
    _choice("twfe", "method", "twfe", data=("one cohort",)),
    _choice(
        "imputation",
        "method",
        "imputation",
        exempt={"batching": "It is one regression."},
    ),
    _choice(
        "dml",
        "method",
        "dml",
        arguments={"method": "dml"},
        exempt={"weights_equal_duplication": _RANDOM_SPLITS},
    ),
    _choice(
        "model_inference",
        "inference",
        "model",
        remove="use inference='robust'",
        exempt={
            "weights_equal_duplication": "The paper's algorithm weighs clusters equally.",
            "control_weights_give_the_estimate": "The paper's algorithm plugs in the level.",
            "sd_matches_sampling": "The paper's algorithm takes the controls as independent.",
        },
    ),
    _choice("bootstrap", "inference", "bayesian_bootstrap"),
    _choice("jackknife", "inference", "jackknife"),
    _choice("placebo", "inference", "placebo", data=("one cohort",)),
    Feature(
        "family",
        "family=",
        lambda call: call.get("family", "gaussian") != "gaussian",
        remove="use family='gaussian'",
        arguments={"family": "poisson"},
        data=("counts",),
        exempt=dict.fromkeys(
            ["scale", "fixed_effects", "planted_effect", "constant_effect"],
            "A count cannot be shifted or rescaled.",
        ),
    ),
]

DESIGNS = [
    Feature(
        "one_row",
        "data with one row per unit",
        lambda call: call["time"] is None,
        remove="give long data, with time=",
        describes_data=True,
        choice_of="periods",
        arguments={"time": None, "unit": None},
        data=("two periods", "one row"),
    ),
    Feature("two_periods", "two periods", choice_of="periods", data=("two periods",)),
    Feature(
        "survey",
        "panel=False",
        lambda call: not call["panel"],
        remove="leave out panel=False, if each unit is seen in several periods",
        describes_data=True,
        arguments={"panel": False},
        data=("survey",),
    ),
    _argument(
        "triple",
        "eligible",
        "eligible",
        remove="keep the eligible units alone and leave out eligible=",
        describes_data=True,
        data=("eligibility",),
    ),
    _argument(
        "switching",
        "carryover",
        "any",
        remove="leave out carryover=, if the treatment is a 0/1 status that stays on",
        add="pass carryover='any'",
        describes_data=True,
        data=("falls",),
    ),
    Feature(
        "spells",
        "carryover=0",
        variant_of=("switching",),
        arguments={"carryover": 0},
        data=("reversals",),
    ),
    _choice("synthetic", "trends", "synthetic"),
    _choice("proportional", "trends", "proportional", data=("multiplicative",)),
    _argument("by", "by", "group", add="refit with by=", data=("subgroups",)),
    Feature(
        "by_curve",
        "by= along a number",
        choice_of="by",
        variant_of=("by",),
        remove="cut the column of by= into a few levels with pandas.qcut",
        arguments={"by": "age"},
    ),
    Feature(
        "by_unit",
        "by= the unit",
        choice_of="by",
        variant_of=("by",),
        arguments={"by": "unit", "unit": "unit"},
    ),
    Feature(
        "by_cluster",
        "by= the cluster",
        choice_of="by",
        variant_of=("by", "clusters"),
        arguments={"by": "state"},
    ),
    _argument("dose", "dose", "dose", add="refit with dose=", data=("doses",)),
    Feature(
        "dose_curve",
        "a continuous dose",
        variant_of=("dose",),
        remove="group the doses in up to 6 bins, and give each its bin's mean",
        arguments={"dose": "fine_dose"},
    ),
]

OPTIONS = [
    _argument("weights", "weights", "weight"),
    Feature(
        "changing_weights",
        "weights that change over time",
        variant_of=("weights",),
        arguments={"weights": "changing_weight"},
    ),
    _argument("clusters", "cluster", "state", data=("cluster shocks",)),
    Feature(
        "within_clusters",
        "treatment that varies within clusters",
        variant_of=("clusters",),
        data=("within clusters",),
    ),
    Feature(
        "covariates",
        "covariates",
        remove="write the formula without covariates",
        add="add covariates",
        terms=("x",),
        data=("confounder",),
    ),
    Feature(
        "state_effects",
        "C(state)",
        variant_of=("covariates", "clusters"),
        terms=("C(state)",),
        data=("state trends",),
    ),
    Feature(
        "shifted",
        "lag() or change()",
        remove="put the change or the earlier value in a column of its own",
        variant_of=("covariates",),
        terms=("change(z)",),
    ),
    Feature(
        "lagged_outcome",
        "lag() of the outcome",
        remove="take lag() of the outcome out of the formula",
        variant_of=("covariates",),
        terms=("lag(y)",),
        data=("equal levels",),
        exempt=dict.fromkeys(
            ["fixed_effects", "constant_effect", "no_reversal_equals_staggered"],
            "The outcome's level is a covariate.",
        ),
    ),
    _argument(
        "cohort",
        "cohort",
        "cohort",
        remove="pass each period's treatment as treat= in place of cohort=",
        describes_data=True,
        arguments={"cohort": "cohort", "treat": None},
    ),
    _choice("not_yet_treated", "control_group", "not_yet_treated"),
    _choice("never_treated", "control_group", "never_treated"),
    _choice("varying_base", "base_period", "varying"),
    _choice(
        "pooled_base",
        "base_period",
        "pooled",
        exempt={
            "control_weights_give_the_estimate": "Each unit's change is from its own mean.",
            "fixed_effects": "Under proportional trends, a period with more events weighs more.",
        },
    ),
    Feature(
        "anticipation",
        "anticipation=",
        lambda call: call["anticipation"] != 0,
        remove="leave out anticipation=",
        arguments={"anticipation": 1},
    ),
    _argument("window", "event_window", (-4, 2)),
    Feature("unbalanced", "an unbalanced panel", data=("unbalanced",)),
    Feature("absent_period", "a period that all units lack", data=("absent period",)),
    Feature(
        "differenced",
        "differenced=True",
        lambda call: call["differenced"],
        remove="leave out differenced= (a long panel then needs the outcome in levels)",
        describes_data=True,
        arguments={"differenced": True},
        data=("differences",),
    ),
    _argument("exposure", "exposure", "exposure", data=("exposure",)),
    _argument("trim", "trim", 0.02),
    Feature(
        "folds",
        "folds=",
        lambda call: call["folds"] not in ("auto", 1),
        remove="leave out folds=",
        choice_of="folds",
        arguments={"folds": 2},
        exempt={"weights_equal_duplication": _RANDOM_SPLITS},
    ),
    _choice("one_fold", "folds", 1),
    Feature(
        "logit",
        "propensity='logit'",
        lambda call: call["function"] == "did_classic" and _is(call["propensity"], "logit"),
        remove="leave out propensity=",
        choice_of="propensity",
        variant_of=("classic",),
        arguments={"propensity": "logit"},
    ),
    Feature(
        "propensity",
        "propensity=",
        _names_propensity,
        remove="leave out propensity=",
        choice_of="propensity",
        arguments={"propensity": "forest"},
        exempt={"weights_equal_duplication": _RANDOM_SPLITS},
    ),
    Feature(
        "known_scores",
        "known propensity scores",
        lambda call: _is(call["propensity"], "given"),
        remove="let the scores be estimated",
        variant_of=("propensity",),
        arguments={"propensity": lambda data: data["score"]},
        data=("one cohort",),
    ),
    Feature(
        "pilot",
        "pilot=",
        _names_pilot,
        remove="leave out pilot=",
        arguments={"pilot": "forest"},
        exempt={"weights_equal_duplication": _RANDOM_SPLITS},
    ),
    Feature(
        "gp",
        "gp=",
        lambda call: call.get("gp", GP()) != GP(),
        remove="leave out gp=",
        arguments={"gp": {"kernel": "matern52"}},
    ),
    _gp_setting("gp_pooling", "pooling", "cell"),
    _gp_setting("gp_adjustment", "adjustment", 0.5),
    _gp_setting("gp_lengthscales", "lengthscales", 2.0, exempt={"scale": _IN_DATA_UNITS}),
    _gp_setting("gp_noise", "noise_sd", 1.0, exempt={"scale": _IN_DATA_UNITS}),
    _gp_setting("gp_signal", "signal_sd", 1.0, exempt={"scale": _IN_DATA_UNITS}),
    _gp_setting(
        "gp_mean", "mean", 0.0, exempt=dict.fromkeys(["scale", "fixed_effects"], _IN_DATA_UNITS)
    ),
    Feature(
        "gp_low_rank",
        "the low-rank solver",
        lambda call: (gp := call.get("gp", GP)).solver == "low_rank" or gp.max_rank != GP.max_rank,
        remove="leave solver= and max_rank= out of GP()",
        variant_of=("gp",),
        arguments={"gp": {"solver": "low_rank"}},
    ),
]

# What only the data, the fit or an earlier question can show. These have no examples.
FINDINGS = [
    Feature("several_cohorts", "several cohorts", remove="fit one cohort at a time"),
    Feature("indirect_weights", "fixed effects, a learner or several control cohorts"),
    Feature("reverting", "a treatment that switches off"),
    Feature("one_effect", "a single effect"),
    Feature("imported", "the result of from_estimates()"),
    Feature("no_reference", "estimates that omit no event time", remove="pass reference="),
    Feature("two_references", "two omitted event times"),
    Feature("no_leads", "no cell before treatment"),
    Feature(
        "uneven_steps",
        "gaps between the periods",
        remove="leave the gaps out with min_e= and max_e=",
    ),
    Feature("by_cohort", "aggregate('cohort')", add="ask it of aggregate('cohort')"),
    Feature("event_study", "aggregate('event')", add="ask it of aggregate('event')"),
    *(
        Feature(name, f"the result of {method}", remove=f"ask it before {method}")
        for name, method in [
            ("relative", "relative()"),
            ("per_dose", "per_dose()"),
            ("contrast", "contrast()"),
            ("conditioned", "condition_on_pretrends()"),
            ("relaxed", "relax_parallel_trends()"),
            ("cumulative", "cumulative()"),
            ("transformed", "transform()"),
            ("joined", "join()"),
            ("pooled", "pool()"),
            ("with_prior", "with_prior()"),
            ("placebo_date", "placebo_date()"),
        ]
    ),
    Feature("logged", "an outcome that relative() took for a logarithm"),
    Feature("subgroup", "effects by subgroup or dose", remove="ask it of all the treated"),
]

FEATURES = {feature.name: feature for feature in [*ESTIMATORS, *DESIGNS, *OPTIONS, *FINDINGS]}


def features_of(call: Call) -> FeatureSet:
    """The features that the arguments show, before any data are read."""
    return frozenset(
        name for name, feature in FEATURES.items() if feature.detect and feature.detect(call)
    )


def with_feature(features: Iterable[str], name: str) -> FeatureSet:
    """Add a feature and those that it is a variant of, in place of any that they exclude."""
    feature = FEATURES[name]
    result = frozenset(features)
    for parent in feature.variant_of:
        result = with_feature(result, parent)
    for other in result - {name}:
        if feature.choice_of and FEATURES[other].choice_of == feature.choice_of:
            result = without_feature(result, other)
    return result | {name}


def without_feature(features: Iterable[str], name: str) -> FeatureSet:
    """Remove a feature and its variants."""
    result = frozenset(features) - {name}
    for other in result:
        if name in FEATURES[other].variant_of:
            result = without_feature(result, other)
    return result
