"""The properties that every supported combination must have.

Each check takes a `Case`. Its `when` says to which cases it applies, and a feature can declare
itself exempt from it, with a reason.
"""

from contextlib import contextmanager, suppress
from functools import lru_cache
from unittest import mock

import numpy as np
import pandas as pd
from answers import answers, ask, assert_same
from cases import Case
from frames import EARLY, STATES
from matplotlib import pyplot

from didbayes import DataError, Effects, Fit, join
from didbayes.estimators.bayes import cluster_noise, sharing
from didbayes.estimators.bayes.lengthscales import find_lengthscales
from didbayes.support.checks import UnsupportedError, is_supported
from didbayes.support.features import with_feature, without_feature
from didbayes.support.questions import QUESTIONS, Answer
from didbayes.variance import working
from didbayes.variance.components import fit_components

CHECKS = {}
EFFECT, SHARE = 20.0, 0.5
# Four times the simulation noise in a ratio of s.d.s, for 1,000 draws with heavy tails.
OTHER_DRAWS = 0.25


def check(when=lambda case: True):
    def register(function):
        CHECKS[function.__name__] = (function, when)
        return function

    return register


@lru_cache(maxsize=1)
def baseline(case):
    """The frame without any effect, its fit, and that fit's answers."""
    frame = case.frame()
    fit = case.fit(frame)
    return frame, fit, answers(fit)


@contextmanager
def fixed_hyperparameters():
    """Every fit gets the first one's length-scales, and the same make-up of its noise."""
    searches, kernels, shared_kernel = [], {}, sharing.SharedKernel

    def first_search(*arguments):
        if not searches:
            searches.append(find_lengthscales(*arguments))
        return searches[0]

    def first_kernel(points, found, gp):
        """In the data's units, which depend on the groups that were searched."""
        return shared_kernel(points, kernels.setdefault(found.noise, found), gp)

    def fixed_components(*arguments):
        found = fit_components(*arguments)
        return found._replace(rho=0.5, shocks=tuple(0.5 * (s > 0) for s in found.shocks))

    with (
        mock.patch.object(cluster_noise, "fit_components", fixed_components),
        mock.patch.object(working, "fit_components", fixed_components),
        mock.patch.object(working, "_POWER_GRID", np.array([0.5])),
        mock.patch.object(sharing, "find_lengthscales", first_search),
        mock.patch.object(sharing, "SharedKernel", first_kernel),
    ):
        yield


def only(found, *kinds):
    return {question: answer for question, answer in found.items() if question.answer in kinds}


def is_multiplicative(case):
    return "multiplicative" in case.traits


def is_panel_in_levels(case):
    return not case.traits & {"survey", "one row", "differences"}


@check()
def answers_or_refuses(case):
    """Each question is answered, or refused by the table. The user's data are left alone."""
    frame, fit, found = baseline(case)
    pd.testing.assert_frame_equal(frame, case.frame())
    for question in QUESTIONS:
        try:
            answer = found[question] if question in found else ask(fit, question)
        except UnsupportedError as error:
            assert not is_supported(error.features)
            continue
        except DataError:
            # Two periods leave no earlier date. Otherwise its own check refits it by hand.
            is_checked = "two periods" in case.traits or is_supported(
                case.features | {question.name}
            )
            if question.name == "placebo_date()" and is_checked:
                continue
            raise
        finally:
            pyplot.close("all")
        if isinstance(answer, Effects):
            table = answer.tidy()
            assert np.isfinite(table[["estimate", "std_error"]]).all().all(), question.example
            assert table["estimate"].between(table["conf_low"], table["conf_high"]).all()
            if not isinstance(answer, Fit):  # That may have too many cells to print.
                assert answer.params.index[-1] in answer.summary().as_text()


@check()
def alpha_sets_the_level(case):
    _, fit, found = baseline(case)
    for question, usual in only(found, Answer.LIMITS, Answer.LEVELS).items():
        widths = [np.diff(table.to_numpy()) for table in (ask(fit, question, alpha=0.5), usual)]
        # Normal intervals give 0.34, and bands and bounds more.
        assert np.all((widths[0] > 0.2 * widths[1]) & (widths[0] < 0.8 * widths[1])), question


@check()
def order_and_labels(case):
    frame, _, expected = baseline(case)
    shuffled = frame.sample(frac=1, random_state=0).assign(unused=1)
    if not case.has("by_unit"):
        shuffled["unit"] = "unit " + (7 * shuffled["unit"] % 1009).astype(str)
    if not case.has("by_cluster"):
        shuffled["state"] = 1000 - 3 * shuffled["state"]
    assert_same(answers(case.fit(shuffled)), expected)


@check()
def scale(case):
    """The units of the outcome, the covariates, the weights and the exposure change nothing."""
    frame, _, expected = baseline(case)
    factors = {"y": 1000, "x": 0.01, "z": 50, "weight": 7, "changing_weight": 7, "exposure": 1e4}
    rescaled = frame.assign(**{name: factor * frame[name] for name, factor in factors.items()})
    assert_same(answers(case.fit(rescaled)), expected, scale=1000)


@check(lambda case: not case.has("weights") and is_supported(case.features | {"weights"}))
def constant_weights(case):
    frame, _, expected = baseline(case)
    assert_same(answers(case.fit(frame.assign(weight=2.5), weights="weight")), expected)


@check()
def fixed_effects(case):
    """Unit and period effects cancel. Under proportional trends, period factors do."""
    frame, _, expected = baseline(case)
    periods = frame["year"] - frame["year"].min()
    if is_multiplicative(case):
        # The factors reorder the units, and so the folds on which the noise is estimated.
        with fixed_hyperparameters():
            grown = frame.assign(y=frame["y"] * np.exp(np.cos(periods)))
            fits = [case.fit(one) for one in (grown, frame)]
        shares = [
            {q: ask(fit, q) for q in expected if q.example == "fit.relative()"} for fit in fits
        ]
        assert_same(*shares, sd_tolerance=OTHER_DRAWS)
        return
    # A survey's levels cancel by cohort. Synthetic DiD's published penalty depends on the
    # spread of the period effects' steps, so only a linear trend leaves it alone.
    levels = frame["cohort"] % 7 if case.has("survey") else np.sin(frame["unit"])
    trend = periods if case.has("classic", "synthetic") else np.cos(periods)
    changed = case.fit(frame.assign(y=frame["y"] + 5 * levels + 3 * trend))
    kinds = (Answer.EFFECT, Answer.DIFFERENCE, Answer.PER_DOSE, Answer.LIMITS)
    # The paper's algorithm takes the levels of a survey's pooled control cohorts for noise.
    sd_tolerance = None if case.has("survey", "model_inference") else OTHER_DRAWS
    assert_same(answers(changed, kinds), only(expected, *kinds), sd_tolerance=sd_tolerance)


def _known_terms(case, result):
    """The terms' event times, with NaN for an average of effects, and which have a known truth."""
    table = result.tidy()
    events = table.get("event_time", pd.Series(np.nan, table.index)).to_numpy(float)
    # Once a treatment is reversed, the effect of its path is no longer the planted one.
    return events, events <= 0 if "reversals" in case.traits else np.ones(len(events), dtype=bool)


def _assert_recovered(case, result, truth, name):
    events, known = _known_terms(case, result)
    truth = np.where(events < 0, 0.0, truth(events))
    # Only robust inference allows for a cell with few treated, so others go by their widest.
    is_robust = result.cov_type == "robust"
    sds = result.bse.to_numpy() if is_robust else np.full(len(truth), result.bse.max())
    errors = (np.abs(result.params.to_numpy() - truth) / sds)[known]
    assert np.all(errors < 6), (name, errors)


@check()
def planted_effect(case):
    """Every question finds a large constant effect, and no confounder misleads it."""
    frame, _, _ = baseline(case)
    added = frame.assign(y=frame["y"] + EFFECT * frame["exposed"])
    breaks_assumption = "reversals" in case.traits or added["y"].min() < 0
    if not (is_multiplicative(case) and breaks_assumption):
        found = answers(case.fit(added))
        for question, result in only(found, Answer.EFFECT).items():
            _assert_recovered(case, result, lambda _: EFFECT, question.example)
            assert result.bse.max() < max(EFFECT, frame["y"].std()) / 2
        for question, result in only(found, Answer.DIFFERENCE).items():
            _assert_recovered(case, result, lambda _: 0.0, question.example)
        for question, result in only(found, Answer.TOTAL).items():
            totals = EFFECT * np.arange(1, len(result.params) + 1)
            _assert_recovered(case, result, lambda _, totals=totals: totals, question.example)
        for question, result in only(found, Answer.PER_DOSE).items():
            _assert_recovered(case, result, lambda events: EFFECT / (events + 1), question.example)
    if "reversals" not in case.traits:
        planted = frame.assign(y=frame["y"] * (1 + SHARE * frame["exposed"]))
        for question, result in answers(case.fit(planted), [Answer.SHARE]).items():
            _assert_recovered(case, result, lambda _: SHARE, question.example)


@check(lambda case: case.has("by") or case.has("dose"))
def planted_differences(case):
    """Effects that differ by level are each found in their own level."""
    frame, fit, _ = baseline(case)
    method = "heterogeneity" if case.has("by") else "dose_response"
    column = case.arguments().get("by") or case.arguments()["dose"]
    window = {} if "two periods" in case.traits else {"max_e": 0}

    def effect_at(values):
        numbers = values.map({"a": 0, "b": 1}) if column == "group" else values
        span = 1 if column == "group" else np.ptp(frame[column])
        return (numbers / span + 0.5) * EFFECT / 4

    planted = frame.assign(y=frame["y"] + effect_at(frame[column]) * frame["exposed"])
    before, after = (getattr(one, method)(**window) for one in (fit, case.fit(planted)))
    truth = effect_at(after.tidy()["at"]).to_numpy()
    assert np.all(np.abs(after.params - truth) < 6 * after.bse)
    if "reversals" not in case.traits:
        assert np.all(np.abs(after.params - before.params - truth) < 2 * after.bse)
    assert after.bse.mean() < 2 * before.bse.mean()


@check()
def constant_effect(case):
    """It moves each estimate by itself, and leaves every s.d. and counterfactual alone."""
    frame, fit, expected = baseline(case)
    if is_multiplicative(case):
        if "reversals" not in case.traits:
            planted = case.fit(frame.assign(y=frame["y"] * (1 + SHARE * frame["exposed"])))
            rises = {"direction": "up"} if case.has("switching") else {}
            before, after = (one.aggregate(**rises).relative() for one in (fit, planted))
            ratios = (1 + after.params) / (1 + before.params), after.bse / before.bse
            np.testing.assert_allclose(ratios[0], 1 + SHARE, rtol=1e-3)
            np.testing.assert_allclose(ratios[1], 1 + SHARE, rtol=OTHER_DRAWS)
        return
    found = answers(case.fit(frame.assign(y=frame["y"] + EFFECT * frame["exposed"])))
    for question, after in only(found, Answer.EFFECT).items():
        if question.name == "pool()" and "reversals" in case.traits:
            continue  # It borrows from effects after a reversal, which are not the planted one.
        before = expected[question]
        events, known = _known_terms(case, after)
        moved = (after.params - before.params - EFFECT * ~(events < 0)) / before.bse
        assert np.all(np.abs(moved[known]) < 0.02), (question.example, moved)
        np.testing.assert_allclose(
            after.bse[known], before.bse[known], OTHER_DRAWS, 0, True, question.example
        )
    if "reversals" not in case.traits:
        kinds = (Answer.LEVELS, Answer.UNITLESS, Answer.DIFFERENCE)
        assert_same(only(found, *kinds), only(expected, *kinds), sd_tolerance=OTHER_DRAWS)


@check(lambda case: is_supported(case.features | {"covariates"}))
def constant_covariate(case):
    frame, _, expected = baseline(case)
    kinds = (Answer.EFFECT, Answer.SHARE, Answer.PER_DOSE)
    found = answers(case.fit(frame.assign(one=1.0), extra_terms=["one"]), kinds)
    assert_same(found, only(expected, *kinds))


@check(lambda case: case.has("weights", "clusters") and not case.has("changing_weights"))
def weights_equal_duplication(case):
    """A weight of two counts as a second unit in the same cluster."""
    frame, fit, _ = baseline(case)
    copies = frame.loc[frame.index.repeat(frame["weight"])]
    number = copies.groupby(level=0).cumcount()
    copies = copies.assign(unit=copies["unit"] + 1000 * number).reset_index(drop=True)
    repeated = case.fit(copies, weights=None).aggregate()
    weighted = fit.aggregate()
    assert abs(repeated.params.item() - weighted.params.item()) < 0.5 * weighted.bse.item()
    assert 0.7 < repeated.bse.item() / weighted.bse.item() < 1.4


@check(lambda case: "two periods" not in case.traits and not case.has("twfe"))
def batching(case):
    """How many cells are fitted at a time changes nothing, given the hyperparameters.

    Cells that are fitted together share those, so here they are held fixed.
    """
    frame, _, _ = baseline(case)
    with fixed_hyperparameters():
        expected = answers(case.fit(frame))
        with mock.patch("didbayes.cells.planning.BLOCK_VALUES", 0):
            fit = case.fit(frame)
    linear = ("params", "aggregate()", "relative()", "per_dose()", "heterogeneity()")
    wanted = {question: answer for question, answer in expected.items() if question.name in linear}
    assert_same({q: ask(fit, q) for q in wanted}, wanted, sd_tolerance=OTHER_DRAWS)


@check(lambda case: is_panel_in_levels(case) and not case.has("synthetic"))
def control_weights_give_the_estimate(case):
    """For the first effect of the first cohort. A synthetic comparison weighs periods too."""
    frame, fit, _ = baseline(case)
    table = fit.tidy()
    if "event_time" in table:
        table = table[(table["time"] == EARLY) & (table["event_time"] == 0)]
    cell = table.iloc[0]
    try:
        weights = fit.control_weights(cell["term"])
    except UnsupportedError:
        return
    base = fit.diagnostics["base"][cell["term"]] if "base" in fit.diagnostics else EARLY - 1
    before, after = (frame[frame["year"] == year].set_index("unit") for year in (base, EARLY))
    sign = -1 if cell.get("direction") == "down" else 1
    is_treated = (after["cohort"] == EARLY) & (after["exposed"] == sign)
    treated = after.index[is_treated].intersection(before.index)
    if len(treated) != cell["n_treated"]:
        return  # Trimming, or a missing covariate, has left some out.
    mass = before.loc[treated, case.arguments().get("weights", "weight")] ** case.has("weights")
    start = before["y"] * (after["exposure"] / before["exposure"] if case.has("exposure") else 1)
    if is_multiplicative(case):
        counterfactual = start[treated] * (weights @ (after["y"] / start)[weights.index])
    else:
        counterfactual = start[treated] + weights @ (after["y"] - start)[weights.index]
    by_hand = sign * np.average(after["y"][treated] - counterfactual, weights=mass)
    # With covariates a growth factor is not linear in the controls' own.
    is_exact = not is_multiplicative(case) or not fit.model.exog_columns
    assert abs(by_hand - cell["estimate"]) < (1e-3 if is_exact else 0.5) * cell["std_error"]


def _as_staggered(case):
    features = without_feature(case.features, "switching")
    return features if case.has("never_treated") else with_feature(features, "not_yet_treated")


@check(
    lambda case: (
        case.has("switching")
        and not case.traits & {"reversals", "two periods", "unbalanced", "absent period"}
    )
)
def no_reversal_equals_staggered(case):
    """A gap hides the date of a switch but not of a cohort, so the panel must be balanced."""
    staggered = Case(_as_staggered(case))
    frame = staggered.frame()
    one, other = (call.fit(frame).aggregate("event", min_e=0) for call in (case, staggered))
    assert np.all(np.abs(one.params - other.params) < 0.1 * other.bse)
    np.testing.assert_allclose(one.bse, other.bse, rtol=OTHER_DRAWS)


def _can_join(result):
    return isinstance(result, Effects) and result._about.supports("join()")


@check()
def joining(case):
    """Every answer keeps its s.d.s, and errs with that for a multiple of the outcome."""
    frame, _, expected = baseline(case)
    factor = 2 if case.traits & {"multiplicative", "counts"} else -1
    kinds = [Answer.EFFECT, Answer.DIFFERENCE, Answer.TOTAL, Answer.PER_DOSE]
    kinds += [Answer.SHARE] * is_multiplicative(case)
    others = answers(case.fit(frame.assign(y=factor * frame["y"])), kinds)
    for question, other in others.items():
        one = expected[question]
        if not _can_join(one):
            continue
        both = join({"one": one, "other": other})
        terms = one.params.index[one.bse > 0]
        first, second = (both.draws[f"{name}: " + terms] for name in ("one", "other"))
        np.testing.assert_allclose(both.params["one: " + terms], one.params[terms])
        np.testing.assert_allclose(both.bse["one: " + terms], one.bse[terms], OTHER_DRAWS)
        if question.name in ("relax_parallel_trends()", "pool()"):
            continue  # Each fit draws from a prior of its own.
        # A curve's smoothing is its own too. Ranks serve, since the tails of a ratio are heavy.
        # And a count's likelihood fits twice the count in another way.
        least = 0.5 if case.features & {"by_curve", "dose_curve", "family"} else 0.85
        correlations = first.rank().corrwith(second.rank().set_axis(first.columns, axis=1))
        assert np.sign(factor) * correlations.median() > least, (question.example, correlations)


@check()
def separate_samples(case):
    """Fits on other clusters are uncorrelated, joined or not."""
    _, fit, _ = baseline(case)
    frame = case.frame(seed=1)
    frame = frame.assign(unit=frame["unit"] + 10**6, state=frame["state"] + 10**6)
    one, other = fit.aggregate(), case.fit(frame.set_axis(frame.index + 10**6)).aggregate()
    for draws in (join([one, other]).draws, pd.concat([one.draws, other.draws], axis=1)):
        assert abs(draws.corr("spearman").iloc[0, 1]) < 0.14


@check()
def joint_tests(case):
    """For one term they all agree with its interval, and a correction lies within its bounds."""
    _, fit, found = baseline(case)
    for question, result in only(found, Answer.EFFECT, Answer.SHARE, Answer.PER_DOSE).items():
        own, adjusted = result.pvalues, result.adjusted_pvalues()
        assert adjusted.between(own - 1e-12, own * len(own) + 1e-12).all(), question.example
        term = result.bse.idxmax()
        low, high = result.conf_int(0.2).loc[term]
        assert abs(result.probability_within(low, high)[term] - 0.8) < 0.05, question.example
    overall = fit.aggregate()
    estimate, sd = overall.params.item(), overall.bse.item()
    test = overall.wald_test(values=estimate - 2 * sd)
    assert test.df == 1 and 3.2 < test.statistic < 8 and 0.02 < test.pvalue < 0.2
    doubled = overall.transform(lambda draws: 2 * draws["ATT"])
    np.testing.assert_allclose(doubled.draws, 2 * overall.draws)


@check(lambda case: is_panel_in_levels(case) and is_supported(case.features | {"pretrend_test()"}))
def one_bad_lead(case):
    """The pre-trend check sees it."""
    frame, fit, _ = baseline(case)
    try:
        leads = fit.aggregate("event", max_e=-2).tidy()
    except (UnsupportedError, DataError):
        return
    leads = leads[leads["event_time"] < -1 - case.has("anticipation")]
    if len(leads) == 0:
        return
    event = leads["event_time"].iloc[-1]
    direction = np.sign(frame["exposed"].groupby(frame["unit"]).transform("sum"))
    since = frame["year"] - frame["cohort"]
    bumped = (since == event) * direction
    if "reversals" in case.traits:  # The end of a spell is an event too.
        bumped -= (since == event + 2) * direction * (frame["cohort"] + 2 <= frame["year"].max())
    check = case.fit(frame.assign(y=frame["y"] * 4.0**bumped)).pretrend_test()
    assert "largest lead" in check.rejected_by(0.01), check


OVERALL = "fit.aggregate()"
RATIOS = ("fit.aggregate().relative()", "fit.aggregate('event').per_dose()")


def _overall_effects(fit):
    """One term of each kind of answer, by the question's example."""
    found = {}
    for question in QUESTIONS:
        if question.example in (OVERALL, *RATIOS):
            with suppress(UnsupportedError):
                found[question.example] = ask(fit, question)
    return found


@lru_cache(maxsize=1)
def _reported_over_true_sd(case):
    """With ample data and a large effect, over samples of clusters from a large population."""
    units_per_state = 6 if case.has("clusters") or case.has("triple") else 3
    population = case.frame(states=100 * STATES, units_per_state=units_per_state)
    population["y"] *= 1 + 2 * (population["exposed"] > 0)
    cluster = "state" if case.has("clusters") else "unit"
    rows = list(population.groupby(cluster).indices.values())
    rng, estimates, sds = np.random.default_rng(0), [], []
    for _ in range(60):
        drawn = rng.choice(len(rows), len(rows) // 25, replace=False)
        sample = population.iloc[np.concatenate([rows[k] for k in drawn])]
        results = _overall_effects(case.fit(sample.reset_index(drop=True), draws=100))
        estimates.append({name: result.params.iloc[-1] for name, result in results.items()})
        sds.append({name: result.bse.iloc[-1] for name, result in results.items()})
    return pd.DataFrame(sds).mean() / pd.DataFrame(estimates).std()


def is_plain(case):
    """Sixty refits are affordable for each feature alone."""
    return len(case.features - {"bayes", "classic", "by", "switching"}) <= 1


def has_ratio(case):
    return any(is_supported(case.features | {name}) for name in ("relative()", "per_dose()"))


@check(is_plain)
def sd_matches_sampling(case):
    assert 0.7 < _reported_over_true_sd(case)[OVERALL] < 1.45


@check(lambda case: is_plain(case) and has_ratio(case))
def sd_of_ratios_matches_sampling(case):
    ratios = _reported_over_true_sd(case).drop(OVERALL)
    assert len(ratios) and ratios.between(0.7, 1.45).all(), ratios
