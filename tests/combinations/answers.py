"""Ask every declared question of a fit, and compare the answers as numbers."""

import warnings
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from didbayes import DidBayesWarning, Effects, join
from didbayes.support.checks import UnsupportedError
from didbayes.support.questions import QUESTIONS, Answer

NUMERIC = [
    question for question in QUESTIONS if question.answer not in (Answer.DISPLAY, Answer.REFITS)
]


def ask(fit, question, alpha=0.05):
    with warnings.catch_warnings(), ExitStack() as stack:
        warnings.simplefilter("ignore", DidBayesWarning)
        names = {"fit": fit, "alpha": alpha, "join": join}
        if "(path)" in question.example:
            names["path"] = Path(stack.enter_context(TemporaryDirectory()), "fit.didbayes")
        return eval(question.example, names)


def answers(fit, kinds=tuple(Answer)):
    """The numeric answers of these kinds, but for those that the table of support refuses."""
    found = {}
    for question in NUMERIC:
        if question.answer in kinds:
            try:
                found[question] = ask(fit, question)
            except UnsupportedError:
                continue
    return found


def assert_same(found, expected, tolerance=0.02, sd_tolerance=0.02, scale=1.0):
    """Equal but for a `scale` of the outcome, to a `tolerance` in s.d.s.

    S.d.s must agree to the relative `sd_tolerance`. If that is None, only estimates are compared.
    """
    assert found.keys() == expected.keys()
    for question, answer in found.items():
        wanted, name = expected[question], question.example
        has_units = question.answer not in (Answer.SHARE, Answer.UNITLESS)
        factor = scale if has_units else 1.0
        if isinstance(answer, Effects):
            gaps = np.abs(answer.params.to_numpy() / factor - wanted.params.to_numpy())
            assert gaps.max() <= tolerance * wanted.bse.max(), (name, gaps / wanted.bse.max())
            if sd_tolerance is not None:
                np.testing.assert_allclose(
                    answer.bse / factor, wanted.bse, sd_tolerance, 0, True, name
                )
        elif sd_tolerance is not None:
            ours, theirs = np.asarray(answer, float) / factor, np.asarray(wanted, float)
            size = np.ptp(theirs, axis=1).max() if has_units else max(np.abs(theirs).max(), 0.5)
            np.testing.assert_allclose(ours, theirs, 0, 2 * sd_tolerance * size, True, name)
