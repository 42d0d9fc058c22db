"""Every combination that is refused, with its reason. All the others are supported."""

from collections.abc import Iterable
from itertools import product
from typing import NamedTuple

from didbayes.support.features import FeatureSet


class Refusal(NamedTuple):
    """`subject` cannot apply with all of `beside`, unless one of `unless` is there too.

    All are names of features, but the subject may be a question.
    """

    subject: str
    beside: tuple[str, ...]
    unless: tuple[str, ...]
    reason: str

    def applies_to(self, features: FeatureSet) -> bool:
        present = self.subject in features and features.issuperset(self.beside)
        return present and features.isdisjoint(self.unless)


def _conflicts(
    subjects: Iterable[str],
    others: Iterable[str],
    reason: str,
    *,
    given: tuple[str, ...] = (),
    unless: tuple[str, ...] = (),
) -> list[Refusal]:
    """Refuse each of the subjects beside each of the others."""
    return [
        Refusal(subject, (other, *given), unless, reason)
        for subject, other in product(subjects, others)
    ]


def _needs(subjects: Iterable[str], one_of: Iterable[str], reason: str) -> list[Refusal]:
    """Refuse each of the subjects unless one of some features is there."""
    return [Refusal(subject, (), tuple(one_of), reason) for subject in subjects]


_TRENDS = ["synthetic", "proportional"]
_VARYING = ["by", "dose"]
_CELL_OPTIONS = ["not_yet_treated", "varying_base", "pooled_base", "anticipation"]
_LEARNERS = ["propensity", "logit", "pilot", "folds", "trim"]
_SHIFTS = ["shifted", "lagged_outcome"]
_ONE_COMPARISON = ["one_row", "two_periods"]
_REGRESSIONS = ["twfe", "imputation"]
_NOT_DERIVED = "no estimator has been derived and checked for the two together"

_DESIGNS = [
    *_conflicts(
        ["survey", "cohort", "switching", *_TRENDS, *_SHIFTS],
        ["one_row"],
        "it needs time=, the column with each row's period, in a long panel",
    ),
    *_conflicts(
        ["differenced"],
        ["one_row"],
        "it applies to a long panel, and here the left side is always taken as it is",
    ),
    *_conflicts([*_CELL_OPTIONS, "window"], _ONE_COMPARISON, "there is a single comparison"),
    *_conflicts(
        ["differenced", *_SHIFTS],
        ["survey"],
        "in repeated cross-sections nobody is seen twice",
    ),
    *_conflicts(["synthetic"], ["two_periods"], "it needs a past of three periods or more"),
    *_conflicts(["survey"], ["synthetic"], "in repeated cross-sections no unit has a history"),
    *_conflicts(["survey", "triple"], ["switching", "proportional"], _NOT_DERIVED),
    *_conflicts(["triple", "switching"], ["synthetic"], _NOT_DERIVED),
    *_conflicts(["dose"], ["by", *_TRENDS], _NOT_DERIVED),
    *_conflicts(
        ["dose"],
        ["survey", "triple"],
        "the curve would be biased wherever the dose predicts the untreated outcome",
    ),
    *_conflicts(["dose"], ["switching"], "the treatment is then the dose itself"),
    *_conflicts(["cohort"], ["switching"], "a unit can then have several events"),
    *_conflicts(
        ["anticipation", "varying_base", "pooled_base"],
        ["switching"],
        "each event is compared with the period just before it",
    ),
    *_conflicts(["pooled_base"], ["synthetic"], "that weighs the earlier periods itself"),
    *_conflicts(
        ["window"],
        ["synthetic"],
        "its weights are chosen for all the later periods together; min_e= and max_e= limit an "
        "average",
    ),
    *_conflicts(["pooled_base"], ["survey"], _NOT_DERIVED),
    *_conflicts(["pooled_base"], ["shifted"], "a change or a lag is measured from one base period"),
    *_conflicts(["differenced"], ["proportional"], "a growth factor is a ratio of levels"),
    *_conflicts(["lagged_outcome"], ["synthetic"], "that uses all the lags of the outcome already"),
    *_needs(["exposure"], ["proportional"], "it turns growth in totals into growth in rates"),
    *_conflicts(
        ["known_scores"],
        ["several_cohorts", "survey", "triple"],
        "a unit has a different score in each comparison",
    ),
]

_LEARNING = [
    *_needs(
        ["ipw", "dr_improved", *_REGRESSIONS, "dml", "bootstrap", "jackknife", "placebo"],
        ["classic"],
        "it belongs to the classical estimators",
    ),
    *_needs(
        ["model_inference", "family", "gp", *_VARYING],
        ["bayes"],
        "it belongs to the Bayesian estimator",
    ),
    *_conflicts(_LEARNERS, _TRENDS, "that assumption has its own weights and outcome model"),
    *_needs(
        [*_LEARNERS, "gp_lengthscales"],
        ["covariates", "by"],
        "with a formula without covariates there is nothing to learn",
    ),
    *_needs(
        ["gp"],
        ["covariates", "by", "synthetic"],
        "with a formula without covariates there is nothing to learn",
    ),
    *_conflicts(
        [*_LEARNERS, "gp"],
        ["by_unit", "by_cluster"],
        "names are no covariate, so with no others there is nothing to learn",
        unless=("covariates", "synthetic"),
    ),
]

_BAYES = [
    *_conflicts(
        ["pilot", "folds", "gp_adjustment"],
        ["or"],
        "outcome regression makes no correction",
        given=("bayes",),
    ),
    *_conflicts(
        ["propensity"],
        ["or"],
        "outcome regression uses the scores only for trim=",
        unless=("trim",),
    ),
    *_conflicts(
        _VARYING,
        ["model_inference", "family"],
        "subgroups and doses need inference='robust' and the Gaussian family",
    ),
    *_conflicts(
        _TRENDS,
        ["model_inference", "family"],
        "it needs inference='robust' and the Gaussian family",
    ),
    *_conflicts(
        ["gp_mean", "gp_signal", "gp_noise"],
        _TRENDS,
        "the process is then fitted to a transformed outcome, on another scale",
    ),
    *_conflicts(["gp_pooling"], ["synthetic"], "a cohort's cells share one forecast"),
    *_conflicts(
        ["family"],
        ["survey", "triple"],
        "the trends of repeated cross-sections or triple differences are parallel on the "
        "outcome's own scale",
    ),
    *_needs(["family"], ["one_row"], "it models levels, and a change over time can be negative"),
    *_conflicts(
        ["gp_noise", "gp_low_rank"],
        ["family"],
        "those likelihoods have neither a noise_sd nor a low-rank solver",
    ),
]

_CLASSIC = [
    *_conflicts(
        _REGRESSIONS,
        ["switching", "triple", *_TRENDS],
        "it is one regression with additive unit and period effects",
    ),
    *_conflicts(
        [*_CELL_OPTIONS, *_SHIFTS, "trim"],
        ["twfe"],
        "it uses all untreated rows at once, and has no base period or scores",
    ),
    *_conflicts(
        ["never_treated", "varying_base", "pooled_base", *_SHIFTS, "trim"],
        ["imputation"],
        "it uses all untreated rows at once, and has no base period or scores",
    ),
    *_conflicts(
        ["window"],
        ["twfe"],
        "it is one regression; min_e= and max_e= limit what its event study shows",
    ),
    *_conflicts(["differenced"], _REGRESSIONS, "the regression needs levels"),
    *_conflicts(
        ["bootstrap", "jackknife", "placebo"],
        [*_REGRESSIONS, "dml"],
        "that method supports inference='analytic' only",
    ),
    *_conflicts(["one_fold"], ["dml"], "cross-fitting needs folds to be at least 2"),
    *_conflicts(
        ["pilot", "folds"],
        ["classic"],
        "only method='dml' fits an outcome learner on folds",
        unless=("dml",),
    ),
    *_conflicts(
        ["propensity"],
        ["classic"],
        "the parametric methods fit their own logit, and use other scores only for trim=",
        unless=("dml", "trim"),
    ),
    *_conflicts(
        ["logit"],
        ["or", "dr_improved", *_REGRESSIONS],
        "that method uses a logit only for trim=",
        unless=("trim",),
    ),
    *_needs(["jackknife", "placebo"], ["synthetic"], "it is a standard error of that estimator"),
    *_conflicts(["bootstrap"], _TRENDS, _NOT_DERIVED),
    *_conflicts(["dr_improved", "dml"], ["proportional"], _NOT_DERIVED),
    *_conflicts(
        ["or", "ipw", "dr_improved", "dml"],
        ["synthetic"],
        "synthetic difference-in-differences is a method of its own",
        given=("classic",),
    ),
    *_conflicts(
        ["covariates", "weights", "not_yet_treated"],
        ["synthetic"],
        "synthetic difference-in-differences takes no covariates, no weights and no "
        "not-yet-treated controls",
        given=("classic",),
    ),
]

_TREND_QUESTIONS = ["relax_parallel_trends()", "sensitivity()", "to_honest_did()"]
_PATHS = ["paths()", "plot_paths()"]
_BALANCE = ["balance()", "plot_balance()", "plot_overlap()"]

_QUESTIONS = [
    *_conflicts(
        ["aggregate() by time or cohort", "aggregate('event')", "event_study()"],
        _ONE_COMPARISON,
        "the fit has a single effect, and no cells to average over",
    ),
    *_conflicts(
        ["aggregate() by time or cohort"],
        ["twfe"],
        "the fit has a single effect, and no cells to average over. aggregate('event') runs the "
        "event-study regression",
    ),
    *_conflicts(
        ["aggregate('event')", "decompose()", "placebo_date()", "randomization_test()"],
        ["reverting"],
        "it needs one date of adoption for each unit",
    ),
    *_needs(["decompose()"], ["twfe"], "it takes that regression's coefficient apart"),
    *_conflicts(
        ["decompose()"],
        ["one_row", "survey", "covariates"],
        "Goodman-Bacon's theorem is for a long panel, and a regression without covariates",
    ),
    *_conflicts(
        ["placebo_date()"], _ONE_COMPARISON, "it needs at least two periods before treatment"
    ),
    *_conflicts(
        ["randomization_test()"],
        ["known_scores"],
        "those say that some units were more likely to be treated than others",
    ),
    *_conflicts(
        ["placebo_date()", "robustness()"], ["placebo_date"], "it starts from the real dates"
    ),
    *_conflicts(["robustness()"], ["conditioned"], "that is one of its rows"),
    *_conflicts(
        ["pretrend_test()", "condition_on_pretrends()", *_TREND_QUESTIONS],
        ["imputation"],
        "every period before treatment is in its fit, so it has no leads",
    ),
    *_conflicts(
        ["pretrend_test()", "condition_on_pretrends()"],
        ["twfe"],
        "it needs the cells of each cohort. wald_test() tests the leads of aggregate('event')",
    ),
    *_conflicts(
        _TREND_QUESTIONS, ["two_references"], "the path is then known only up to a linear trend"
    ),
    *_needs(["direction=", "per_dose()"], ["switching"], "it is about changes in the treatment"),
    *_conflicts(
        ["pretrend_test()", "condition_on_pretrends()", *_TREND_QUESTIONS],
        [*_ONE_COMPARISON, "no_leads"],
        "it needs the cells of a panel with several periods, at least two periods before treatment",
    ),
    *_conflicts(
        ["pretrend_test()", "condition_on_pretrends()", *_TREND_QUESTIONS],
        ["conditioned", "relaxed"],
        "it needs the leads, which that result has already used",
    ),
    *_needs([*_TREND_QUESTIONS, "per_dose()"], ["event_study"], "it is about an event study"),
    *_conflicts(
        ["condition_on_pretrends()", *_TREND_QUESTIONS],
        ["synthetic"],
        "that does not assume parallel trends, and its leads have a base period of their own",
    ),
    *_conflicts(
        ["condition_on_pretrends()", *_TREND_QUESTIONS],
        ["varying_base", "pooled_base"],
        "with a varying base, or a pooled one, the leads have no common reference period",
    ),
    *_conflicts(
        ["sensitivity()", "to_honest_did()"],
        ["uneven_steps"],
        "it needs evenly spaced periods. relax_parallel_trends() takes any spacing, if it has two "
        "leads or is given drift= and step_sd=",
    ),
    *_conflicts(["condition_on_pretrends()"], ["proportional"], _NOT_DERIVED),
    *_conflicts(["condition_on_pretrends()"], ["switching"], "each lead has its own units"),
    *_conflicts(
        _TREND_QUESTIONS, ["per_dose"], "it needs the event study itself, in the outcome's units"
    ),
    *_conflicts(
        ["per_dose()"],
        ["per_dose", "relative", "subgroup"],
        "it needs the event study itself, of all the events and not already divided",
    ),
    *_needs(
        ["pool()"],
        ["by_cohort", "event_study", "subgroup", "joined"],
        "it needs effects that may be alike",
    ),
    *_conflicts(
        ["pool()"],
        ["by_curve", "dose"],
        "it needs levels in no order, and a curve is smoothed already",
        given=("subgroup",),
    ),
    *_conflicts(
        ["pool()"],
        ["pooled", "with_prior", "contrast", "transformed", "cumulative"],
        "it needs the effects themselves, with no prior yet",
    ),
    *_conflicts(["pool()"], ["one_effect"], "it needs two effects or more, not counting leads"),
    *_conflicts(["with_prior()"], ["with_prior"], "that has a prior already"),
    *_conflicts(["relative()"], ["with_prior"], "the prior is in the units of the effect"),
    *_conflicts(["join()"], ["imported"], "those estimates have no clusters to match"),
    *_conflicts(["relative()"], ["imported"], "those estimates have no mean to divide by"),
    *_conflicts(_TREND_QUESTIONS, ["no_reference"], "it needs one common reference period"),
    *_conflicts(["join()"], ["joined"], "all the results must be joined in one call"),
    *_needs(["cumulative()"], ["event_study"], "it sums an event study"),
    *_conflicts(["cumulative()"], ["per_dose"], "each of those effects has another divisor"),
    *_conflicts(
        ["relative()", "relative(log=True)"],
        ["joined", "transformed"],
        "such terms are no effects on one outcome",
    ),
    *_needs(["heterogeneity()"], ["by"], "the fit must be made by did_bayes with it"),
    *_needs(
        ["slope", "event_study()", "equality_test()"],
        _VARYING,
        "it belongs to the effects by subgroup or dose",
    ),
    *_needs(["dose_response()"], ["dose"], "the fit must be made by did_bayes with it"),
    *_conflicts(
        ["heterogeneity()", "dose_response()", "control_weights()"],
        ["conditioned"],
        "it is not offered for effects that mix in the leads",
    ),
    *_conflicts(
        ["heterogeneity()", "dose_response()", "event_study()", "slope"],
        ["relative"],
        "it works on the effects in levels",
    ),
    *_conflicts(["event_study()"], ["by_curve", "dose_curve"], "it needs levels"),
    *_conflicts(
        ["relative()", "relative(log=True)"], ["relative"], "the effects are relative already"
    ),
    *_conflicts(
        ["relative(log=True)"],
        ["proportional", "family"],
        "that takes an outcome in levels, and not its logarithm",
    ),
    *_conflicts(
        ["relative()"],
        ["twfe", "differenced", "contrast", "per_dose"],
        "it needs cells or their averages, with the outcome in levels, and not contrasts",
    ),
    *_conflicts(
        ["relative()"],
        ["one_row"],
        "it needs the outcome in levels, and the left side may be a change",
        unless=("family",),
    ),
    *_conflicts(
        ["relative()"],
        ["subgroup"],
        "it needs cells or their averages, or levels of by= under trends='proportional'",
        unless=("proportional",),
    ),
    *_conflicts(
        ["relative()"],
        ["by_curve"],
        "a point on a curve has no observed total",
        given=("subgroup",),
    ),
    *_conflicts(
        _PATHS, ["one_row", "differenced"], "it needs long data with the outcome in levels"
    ),
    *_conflicts(_PATHS, ["switching"], "each cell has its own events"),
    *_conflicts(
        [*_PATHS, "control_weights()", *_BALANCE],
        _REGRESSIONS,
        "that has no cells with controls of their own, and does not weigh controls",
    ),
    *_conflicts(
        ["control_weights()"], ["indirect_weights"], "the estimate is no weighted mean of controls"
    ),
    *_needs(_BALANCE, ["covariates"], "it compares the covariates of the two arms"),
    *_conflicts(
        ["plot_treatment()", "plot_trends()"], ["one_row"], "it needs long data, with time="
    ),
]

REFUSALS = [*_DESIGNS, *_LEARNING, *_BAYES, *_CLASSIC, *_QUESTIONS]
