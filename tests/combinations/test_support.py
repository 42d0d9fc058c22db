"""The table of support refuses what it says, and its advice works."""

import inspect
import re
from functools import cache

import pytest
import refit_checks  # noqa: F401  (It adds to the checks.)
from answers import ask
from cases import Case, all_cases, combine, pairs, quick_cases, refused_cases
from checks import CHECKS
from matplotlib import pyplot

import didbayes
from didbayes.support.checks import UnsupportedError, find_refusal, is_supported, remedies
from didbayes.support.features import FEATURES, FINDINGS
from didbayes.support.questions import QUESTIONS
from didbayes.support.table import REFUSALS

QUESTION_NAMES = {question.name for question in QUESTIONS}
FINDING_NAMES = {feature.name for feature in FINDINGS}


def refusal_of(fit, question):
    try:
        ask(fit, question)
    except UnsupportedError as error:
        return error
    finally:
        pyplot.close("all")
    return None


def advice_in(error):
    """The remedies, which the message must spell out."""
    found = remedies(error.features)
    for remedy in found:
        assert all(advice.lower() in str(error).lower() for advice in remedy.advice)
    return found


def pytest_generate_tests(metafunc):
    step = 1 if metafunc.config.getoption("--all-combinations") else 3
    if "refused" in metafunc.fixturenames:
        metafunc.parametrize("refused", refused_cases()[::step], ids=str)
    if "design" in metafunc.fixturenames:
        designs = [case for case in quick_cases() if len(case.features) <= 2]
        metafunc.parametrize("design", designs[::step], ids=str)


@cache
def small_fit(features):
    case = Case(features)
    return case.fit(case.frame(states=12), draws=100)


def test_a_refused_call_says_why_and_its_advice_works(refused):
    if find_refusal(refused.features).unless in [("bayes",), ("classic",)]:
        # The argument, or its value, belongs to the other entry point.
        with pytest.raises((TypeError, ValueError), match="unexpected keyword|is not an option"):
            small_fit(refused.features)
        return
    with pytest.raises((UnsupportedError, TypeError)) as caught:
        small_fit(refused.features)
    if isinstance(caught.value, TypeError):
        assert refused.has("classic") and "unexpected keyword" in str(caught.value)
        return
    found = advice_in(caught.value)
    assert found
    for remedy in found:
        assert len(small_fit(remedy.features).params) > 0


def test_advice_on_a_refused_question_works(design):
    for question in QUESTIONS:
        error = refusal_of(small_fit(design.features), question)
        for remedy in advice_in(error)[:1] if error else []:
            if FINDING_NAMES.isdisjoint(remedy.changed):  # Else it asks for no other fit.
                advised = (design.features | remedy.features) - QUESTION_NAMES - FINDING_NAMES
                advised -= error.features - remedy.features
                again = refusal_of(small_fit(advised), question)
                # A later step of the example may be refused, but not the same one.
                assert again is None or again.features & QUESTION_NAMES != (
                    error.features & QUESTION_NAMES
                )


def test_every_question_is_answered_by_some_quick_case():
    unanswered = list(QUESTIONS)
    for case in quick_cases():
        if unanswered:
            fit = small_fit(case.features)
            unanswered = [question for question in unanswered if refusal_of(fit, question)]
    assert not unanswered


def test_the_full_sweep_has_every_supported_pair():
    swept = [case.features for case in all_cases()]
    for pair, features in pairs().items():
        assert not is_supported(features) or any(case.issuperset(pair) for case in swept), pair


def test_every_method_of_a_result_is_a_declared_question():
    classes = (didbayes.Fit, didbayes.Aggregate, didbayes.Varying, didbayes.RelaxedEventStudy)
    for cls in classes:
        for name, _ in inspect.getmembers(cls, inspect.isfunction):
            assert name.startswith("_") or f"{name}()" in QUESTION_NAMES, name


def test_every_argument_belongs_to_a_declared_feature():
    declared = {name for feature in FEATURES.values() for name in feature.arguments}
    # These name the data, or must not change what is estimated.
    others = {"formula", "data", "never_treated", "draws", "seed", "n_jobs", "progress"}
    for function in (didbayes.did_bayes, didbayes.did_classic):
        assert set(inspect.signature(function).parameters) <= declared | others


def test_the_table_and_the_exemptions_name_what_exists():
    for refusal in REFUSALS:
        assert refusal.subject in QUESTION_NAMES | FEATURES.keys()
        assert {*refusal.beside, *refusal.unless} <= FEATURES.keys()
    for feature in FEATURES.values():
        assert feature.exempt.keys() <= CHECKS.keys()


@pytest.mark.parametrize(
    ("features", "change", "advice"),
    [
        (["synthetic"], "reverses", "carryover='any'.*In that case, also leave out trends="),
        (["proportional"], "amounts", "pass carryover='any'.$"),
        (["survey"], "amounts", "belongs in cohort=.$"),
    ],
)
def test_advice_about_the_data_allows_for_the_rest_of_the_call(features, change, advice):
    case = Case(combine(*features))
    frame = case.frame()
    factor = frame["year"] < 2009 if change == "reverses" else 1 + frame["unit"] % 3
    with pytest.raises(didbayes.DataError) as caught:
        case.fit(frame.assign(treated=frame["treated"] * factor))
    assert re.search(advice, str(caught.value))
