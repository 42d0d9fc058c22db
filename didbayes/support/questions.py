"""Everything that can be asked of a result.

Each question is declared here once. tests/combinations asks every one of every combination.
"""

from dataclasses import dataclass
from enum import Enum


class Answer(Enum):
    """What an answer is, which says how it must respond to a change in the data."""

    EFFECT = "effects, in the units of the outcome"
    DIFFERENCE = "differences between effects, in the units of the outcome"
    TOTAL = "effects summed over event times, in the units of the outcome"
    SHARE = "effects, as shares of the counterfactual"
    PER_DOSE = "effects per period of treatment"
    LIMITS = "a table of limits for an effect"
    LEVELS = "a table of untreated outcomes"
    UNITLESS = "numbers that neither a constant effect nor the units of the outcome can change"
    REFITS = "the results of further fits, each of which must equal the same fit made by hand"
    DISPLAY = "text, a table or a plot"


@dataclass(frozen=True)
class Question:
    """`name` is the method, as messages write it. `example` asks it of `fit`, at level `alpha`.

    It may write to a `path`.
    """

    name: str
    example: str
    answer: Answer


_EVENT = "fit.aggregate('event')"
_OVERALL = "fit.aggregate()"
_LEVEL = "fit.heterogeneity().tidy()['at'].iloc[0]"

QUESTIONS = [
    Question("params", "fit", Answer.EFFECT),
    Question("aggregate()", "fit.aggregate()", Answer.EFFECT),
    Question("aggregate('event')", _EVENT, Answer.EFFECT),
    Question("aggregate() by time or cohort", "fit.aggregate('cohort')", Answer.EFFECT),
    Question("aggregate() by time or cohort", "fit.aggregate('calendar').overall", Answer.EFFECT),
    Question(
        "aggregate('event')",
        "fit.aggregate('event', min_e=-3, max_e=1)",
        Answer.EFFECT,
    ),
    Question("direction=", "fit.aggregate('event', direction='down')", Answer.EFFECT),
    Question("contrast()", "fit.aggregate().contrast([1.0])", Answer.EFFECT),
    Question("cumulative()", f"{_EVENT}.cumulative()", Answer.TOTAL),
    Question("cumulative()", f"{_EVENT}.cumulative().relative()", Answer.SHARE),
    Question("transform()", f"{_OVERALL}.transform(lambda d: d.max(axis=1))", Answer.EFFECT),
    Question("join()", f"join([{_OVERALL}, fit]).contrast({{'(2): ATT': 1.0}})", Answer.EFFECT),
    Question("pool()", "fit.aggregate('cohort').pool()", Answer.EFFECT),
    Question("pool()", f"{_EVENT}.pool()", Answer.EFFECT),
    Question("pool()", "fit.heterogeneity().pool()", Answer.EFFECT),
    Question("pool()", "fit.aggregate('cohort').relative().pool()", Answer.SHARE),
    Question(
        "with_prior()",
        f"fit.with_prior({_OVERALL}.params.item(), 5 * {_OVERALL}.bse.item())",
        Answer.EFFECT,
    ),
    Question("wald_test()", "fit.wald_test()", Answer.DISPLAY),
    Question("adjusted_pvalues()", "fit.adjusted_pvalues()", Answer.DISPLAY),
    Question("probability_within()", "fit.probability_within(-1, 1)", Answer.DISPLAY),
    Question("relative()", "fit.relative()", Answer.SHARE),
    Question("relative()", "fit.aggregate().relative()", Answer.SHARE),
    Question("relative()", "fit.heterogeneity().relative()", Answer.SHARE),
    Question("relative(log=True)", f"{_EVENT}.relative(log=True)", Answer.DISPLAY),
    Question("per_dose()", f"{_EVENT}.per_dose()", Answer.PER_DOSE),
    Question("heterogeneity()", "fit.heterogeneity()", Answer.EFFECT),
    Question("dose_response()", "fit.dose_response()", Answer.EFFECT),
    Question("slope", "fit.dose_response().slope", Answer.DIFFERENCE),
    Question("event_study()", f"fit.heterogeneity().event_study({_LEVEL})", Answer.EFFECT),
    Question("equality_test()", "fit.heterogeneity().equality_test().statistic", Answer.UNITLESS),
    Question("pretrend_test()", "fit.pretrend_test().pvalue", Answer.UNITLESS),
    Question("pretrend_test()", "fit.pretrend_test(min_e=-3).pvalue", Answer.UNITLESS),
    Question("condition_on_pretrends()", "fit.condition_on_pretrends().aggregate()", Answer.EFFECT),
    Question("relax_parallel_trends()", f"{_EVENT}.relax_parallel_trends()", Answer.EFFECT),
    Question(
        "sensitivity()",
        f"{_EVENT}.sensitivity(bounds=[0.5], alpha=alpha).tidy().iloc[:, 1:]",
        Answer.LIMITS,
    ),
    Question(
        "sensitivity()",
        f"{_EVENT}.sensitivity('smoothness', [0], alpha=alpha).tidy().iloc[:, 1:]",
        Answer.LIMITS,
    ),
    Question("to_honest_did()", f"{_EVENT}.to_honest_did()", Answer.DISPLAY),
    Question(
        "paths()",
        "fit.paths(alpha=alpha).query('event_time >= 0')[['conf_low', 'conf_high']]",
        Answer.LEVELS,
    ),
    Question("control_weights()", "fit.control_weights().sort_values()", Answer.UNITLESS),
    Question("balance()", "fit.balance(short=True)['std_diff_after'].max()", Answer.UNITLESS),
    Question("conf_int()", "fit.conf_int(alpha, simultaneous=True)", Answer.LIMITS),
    Question("tidy()", "fit.aggregate().tidy(alpha)[['conf_low', 'conf_high']]", Answer.LIMITS),
    Question("power()", f"{_OVERALL}.power({_OVERALL}.bse.item() * 2)", Answer.UNITLESS),
    Question("minimum_detectable_effect()", "fit.minimum_detectable_effect()", Answer.DISPLAY),
    Question("leave_one_out()", "fit.leave_one_out('cohort')", Answer.REFITS),
    Question("placebo_date()", "fit.placebo_date(2)", Answer.REFITS),
    Question("randomization_test()", "fit.randomization_test(2)", Answer.REFITS),
    Question("robustness()", "fit.robustness(['no_weights', 'imputation'])", Answer.REFITS),
    Question("decompose()", "fit.decompose()", Answer.DISPLAY),
    Question("plot_trends()", "fit.plot_trends()", Answer.DISPLAY),
    Question("cov_params()", "fit.cov_params()", Answer.DISPLAY),
    Question("probability_above()", "fit.probability_above()", Answer.DISPLAY),
    Question("save()", "fit.save(path)", Answer.DISPLAY),
    Question("summary()", "fit.summary().as_latex()", Answer.DISPLAY),
    Question("plot()", "fit.plot()", Answer.DISPLAY),
    Question("plot_paths()", "fit.plot_paths()", Answer.DISPLAY),
    Question("plot_balance()", "fit.plot_balance()", Answer.DISPLAY),
    Question("plot_overlap()", "fit.plot_overlap()", Answer.DISPLAY),
    Question("plot_treatment()", "fit.plot_treatment()", Answer.DISPLAY),
]
