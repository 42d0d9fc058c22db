"""The table of support as Markdown, for the manual."""

from didbayes.support.checks import combine, is_supported, label_of
from didbayes.support.features import DESIGNS, ESTIMATORS, FEATURES, OPTIONS, Feature
from didbayes.support.questions import QUESTIONS
from didbayes.support.table import REFUSALS

_COLUMNS = {
    "Panel": "bayes",
    "One row": "one_row",
    "Survey": "survey",
    "Triple": "triple",
    "Switching": "switching",
    "Synthetic": "synthetic",
    "Proportional": "proportional",
    "`by=`": "by",
    "`dose=`": "dose",
}


def support_tables() -> str:
    """A grid for each kind of feature against the designs, and then the reasons."""
    rows = {
        "Designs": _names(DESIGNS),
        "Estimators": _names(ESTIMATORS),
        "Options": _names(OPTIONS),
        "Questions": list(dict.fromkeys(question.name for question in QUESTIONS)),
    }
    sections = [f"## {title}\n\n{_grid(names)}" for title, names in rows.items()]
    return "\n\n".join([*sections, f"## Reasons\n\n{_reasons()}"])


def _names(features: list[Feature]) -> list[str]:
    """Without the variants that the table does not tell from what they are variants of."""
    in_table = {name for refusal in REFUSALS for name in (refusal.subject, *refusal.beside)}
    in_table.update(name for refusal in REFUSALS for name in refusal.unless)
    return [feature.name for feature in features if feature.name in in_table | {"clusters"}]


def _grid(names: list[str]) -> str:
    lines = [["", *_COLUMNS], ["---"] * (len(_COLUMNS) + 1)]
    lines += [[_code(name), *(_entry(d, name) for d in _COLUMNS.values())] for name in names]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _entry(design: str, name: str) -> str:
    wanted = [name] if design == "bayes" else [design, name]
    features = combine(*wanted)
    if features is None or not is_supported(features):
        return "no"
    implied = {parent for one in wanted if one in FEATURES for parent in FEATURES[one].variant_of}
    return "yes" if features <= {"bayes", "classic", "event_study", *wanted, *implied} else "if"


def _reasons() -> str:
    """One row for each rule, with its subjects and the features that it concerns."""
    rules: dict[tuple[str, tuple[str, ...], tuple[str, ...]], dict[str, list[str]]] = {}
    for subject, beside, unless, reason in REFUSALS:
        rule = rules.setdefault((reason, beside[1:], unless), {})
        rule.setdefault(subject, []).extend(beside[:1])
    lines = ["| This | Is refused | Because |", "|---|---|---|"]
    for (reason, given, unless), rule in rules.items():
        by_others: dict[tuple[str, ...], list[str]] = {}
        for subject, beside_subject in rule.items():
            by_others.setdefault(tuple(beside_subject), []).append(subject)
        for others, subjects in by_others.items():
            conditions = [f"with {_either(others)}"] if others else []
            conditions += [f"and {_code(name)}" for name in given]
            if unless:
                conditions.append(f"without {_either(unless)}")
            lines.append(
                f"| {', '.join(map(_code, subjects))} | {' '.join(conditions)} | {reason} |"
            )
    return "\n".join(lines)


def _either(names: tuple[str, ...]) -> str:
    return " or ".join(map(_code, names))


def _code(name: str) -> str:
    """The label, in back quotes if it is code and nothing else."""
    label = label_of(name)
    return f"`{label}`" if " " not in label and not label.isalpha() else label
