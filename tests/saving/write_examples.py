"""Write a small saved fit of each design, and what it gives, for a new format.

    python tests/saving/write_examples.py

The files of a released format are never written again: later versions must open them as they are.
"""

import json
import sys
import warnings
from pathlib import Path

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parent / "combinations"))

from cases import DESIGN_NAMES, Case, combine  # noqa: E402

from didbayes import DataError, join  # noqa: E402
from didbayes.saving.container import FORMAT  # noqa: E402

OTHERS = [
    ("covariates", "clusters", "window"),
    ("classic",),
    ("twfe",),
    ("imputation",),
    ("bootstrap",),
    ("jackknife",),
    ("model_inference", "two_periods"),
]
# Their figures come from what is stored, and from no new draws.
QUESTIONS = [
    "fit",
    "fit.aggregate()",
    "fit.aggregate().relative()",
    "fit.aggregate('event')",
    "fit.aggregate('event').per_dose()",
]
DERIVED = {
    "event": "fit.aggregate('event').relative()",
    "cumulative": "fit.aggregate('event').cumulative()",
    "relaxed": "fit.aggregate('event').relax_parallel_trends()",
    "sensitivity": "fit.aggregate('event').sensitivity(bounds=[1])",
    "levels": "counts.aggregate()",
    "placebo_date": "fit.placebo_date(1)",
    "logged": "fit.aggregate().relative(log=True)",
    "heterogeneity": "fit.heterogeneity()",
    "joined": "join([fit.aggregate().relative(), fit.aggregate()])",
    "pooled": "fit.aggregate('cohort').pool()",
    "with_prior": "fit.with_prior(0, 1)",
    "leave_one_out": "fit.leave_one_out('cohort')",
    "randomization": "fit.randomization_test(3)",
    "robustness": "fit.robustness(['imputation'])",
    "decomposition": "twfe.decompose()",
}


def small_fit(*names):
    case = Case(combine(*names))
    states = 12 if case.has("dose_curve") or case.has("by_curve") or case.has("switching") else 6
    frame = case.frame(states=states, units_per_state=4)
    return case.fit(frame[frame["year"].between(2003, 2008)], draws=100)


def figures(result):
    """By question, the numbers of its tidy table."""
    found = {}
    for question in QUESTIONS if hasattr(result, "aggregate") else ["fit"]:
        try:
            table = eval(question, {"fit": result}).tidy()
        except DataError:
            continue
        wanted = ["estimate", "std_error", "conf_low", "conf_high"]
        found[question] = table.filter(wanted).to_dict("list")
    return found


def main():
    folder = HERE / f"format_{FORMAT}"
    folder.mkdir()
    warnings.simplefilter("ignore")
    calls = [*((name,) for name in DESIGN_NAMES), *OTHERS]
    results = {"+".join(names): small_fit(*names) for names in calls}
    names = {"fit": results["by"], "twfe": results["twfe"], "join": join}
    names["counts"] = results["proportional"]
    results |= {f"result.{name}": eval(code, names) for name, code in DERIVED.items()}
    for name, result in results.items():
        result.save(folder / f"{name}.didbayes")
    expected = {name: figures(result) for name, result in results.items()}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    main()
