"""Refuse what the table refuses, with advice that works with the rest of the call."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from didbayes.errors import DataError
from didbayes.support.features import FEATURES, FeatureSet, with_feature, without_feature
from didbayes.support.table import REFUSALS, Refusal

_MOST_REMEDIES = 2
_BY_SUBJECT: dict[str, list[tuple[int, Refusal]]] = {}
for _position, _refusal in enumerate(REFUSALS):
    _BY_SUBJECT.setdefault(_refusal.subject, []).append((_position, _refusal))


class UnsupportedError(DataError):
    """The table refuses a combination of `features`, among which may be a question."""

    features: FeatureSet = frozenset()


class Remedy(NamedTuple):
    """Changes to a call, as the advice words them, and the supported `features` that they lead to.

    `changed` names the feature that each change adds or removes.
    """

    features: FeatureSet
    advice: tuple[str, ...] = ()
    changed: tuple[str, ...] = ()

    @property
    def cost(self) -> tuple[int, int]:
        """First the changes that would need other data, and then all the changes."""
        return sum(FEATURES[name].describes_data for name in self.changed), len(self.changed)


def find_refusal(features: FeatureSet) -> Refusal | None:
    """The first refusal in the table that applies, if any does."""
    candidates = (entry for name in features for entry in _BY_SUBJECT.get(name, []))
    applying = [entry for entry in candidates if entry[1].applies_to(features)]
    return min(applying)[1] if applying else None


def is_supported(features: Iterable[str]) -> bool:
    return find_refusal(frozenset(features)) is None


def combine(*names: str) -> FeatureSet | None:
    """The features, and any question, with whatever they need; None if they exclude each other."""
    questions = frozenset(names) - FEATURES.keys()
    features = frozenset(["bayes"])
    for name in names:
        features = features if name in questions else with_feature(features, name)
    for _ in FEATURES:
        refusal = find_refusal(features | questions)
        if refusal is None or not refusal.unless:
            break
        completed = with_feature(features, refusal.unless[0])
        if not (completed | questions).issuperset(names):
            break
        features = completed
    features |= questions
    return features if features.issuperset(names) else None


def require_support(features: Iterable[str], question: str | None = None) -> None:
    """Raise an `UnsupportedError` if the features, or a question to their result, are refused."""
    asked = frozenset(features) | ({question} if question else set())
    refusal = find_refusal(asked)
    if refusal is None:
        return
    advice = "; or ".join(_join(remedy.advice) for remedy in remedies(asked))
    error = UnsupportedError(f"{describe(refusal)} {_as_sentence(advice)}".strip())
    error.features = asked
    raise error


def describe(refusal: Refusal) -> str:
    """What is refused, and why."""
    subject = label_of(refusal.subject)
    if refusal.beside:
        others = " and ".join(map(label_of, refusal.beside))
        return f"{subject} cannot apply with {others}: {refusal.reason}."
    return f"{subject} needs {' or '.join(map(label_of, refusal.unless))}: {refusal.reason}."


def label_of(name: str) -> str:
    """A question is its own label."""
    return FEATURES[name].label if name in FEATURES else name


def remedies(features: FeatureSet, keep: Iterable[str] = ()) -> list[Remedy]:
    """The cheapest ways to make the features supported, without giving up those to `keep`."""
    found = sorted(_search(Remedy(features), frozenset(keep)), key=lambda remedy: remedy.cost)
    cheapest: dict[FeatureSet, Remedy] = {}
    for remedy in found:
        if remedy.cost[0] == found[0].cost[0]:
            cheapest.setdefault(remedy.features, remedy)
    return list(cheapest.values())[:_MOST_REMEDIES]


def advise(features: FeatureSet, name: str, advice: str) -> str:
    """A sentence that recommends a feature, with whatever else would then have to change.

    It has a leading space, and is empty if the feature cannot be had with this kind of data.
    """
    found = remedies(with_feature(features, name), keep=[name])
    if not found or found[0].cost[0] > 0:
        return ""
    if not found[0].advice:
        return f" {advice}"
    return f" {advice} In that case, also {_join(found[0].advice)}."


def _search(remedy: Remedy, keep: FeatureSet) -> Iterator[Remedy]:
    """Mend the first refusal in each way that a user could, and go on from there."""
    refusal = find_refusal(remedy.features)
    if refusal is None:
        yield remedy
        return
    questions = remedy.features - FEATURES.keys()
    features = remedy.features - questions
    for name, advice, changed in _changes(refusal, features):
        added = features.intersection(remedy.changed)
        if advice and name not in remedy.changed and keep | added <= changed:
            following = Remedy(
                changed | questions, (*remedy.advice, advice), (*remedy.changed, name)
            )
            yield from _search(following, keep)


def _changes(refusal: Refusal, features: FeatureSet) -> Iterator[tuple[str, str, FeatureSet]]:
    """Each feature whose addition or removal lifts a refusal, the advice, and the new features."""
    if "classic" in refusal.beside:
        yield "bayes", FEATURES["bayes"].add, with_feature(features, "bayes")
    for name in (refusal.subject, *refusal.beside):
        if name in FEATURES:
            yield name, FEATURES[name].remove, without_feature(features, name)
    if not refusal.beside:
        for name in refusal.unless:
            yield name, FEATURES[name].add, with_feature(features, name)


def _join(advice: tuple[str, ...]) -> str:
    return ", and ".join(advice)


def _as_sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:]}." if text else ""
