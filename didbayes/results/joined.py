"""One result of several, with their dependence taken from the clusters that they share."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from didbayes import limits
from didbayes.data.identities import Identities
from didbayes.deferred import Deferred
from didbayes.errors import DataError, count
from didbayes.joint.joining import join_distributions, side_by_side
from didbayes.joint.matching import Matching, describe_column, match_clusters, separate_clusters
from didbayes.progress import progress_shown
from didbayes.results.about import About
from didbayes.results.effects import Effects
from didbayes.results.naming import named_results

_MOST_PAIRS_LISTED = 6


def join(
    results: Mapping[str, Effects] | Sequence[Effects], *, independent: bool = False
) -> Effects:
    """Make one posterior of several results, so that their terms can be compared.

    They may differ in outcome, sample, design and estimator. Clusters with the same label are taken
    to be the same, and their terms in each fit's errors say how the fits depend on each other.

    Parameters
    ----------
    results : mapping or sequence
        Fits, or results derived from them, by name.
    independent : bool
        Take the results to share no cluster, whatever their labels: for unrelated data sets.

    Returns
    -------
    Effects
        With terms such as ``"pay: ATT(e=0)"``. Each result's overall effect is among them, as
        ``"pay: ATT"``. Every term keeps its own interval, up to simulation error.

    Raises
    ------
    DataError
        If the fits are clustered differently, and neither clustering nests in the other.

    Examples
    --------
    >>> from didbayes import did_classic, join, simulate
    >>> data = simulate.smooth(n=300, seed=0).eval("loss = -dy")
    >>> fits = {y: did_classic(f"{y} ~ x1", data, treat="treat") for y in ("dy", "loss")}
    >>> total = join(fits).contrast({"dy: ATT": 1, "loss: ATT": 1})
    >>> round(total.bse.item(), 6)
    0.0
    """
    named = named_results(results, "join()")
    if not isinstance(independent, bool):
        raise ValueError(f"independent={independent!r} must be True or False.")
    fits = dict[str, Identities]()
    for name, result in named.items():
        result._about.require_support("join()")
        assert result._about.identities is not None
        fits[name] = result._about.identities
    parts = {name: result._with_overall() for name, result in named.items()}
    index = pd.concat([_index(name, part) for name in named for part in parts[name]])
    _check_terms(index, max(result._joint.count for result in named.values()))
    abouts = {name: result._about for name, result in named.items()}
    matching = separate_clusters(fits) if independent else match_clusters(fits)
    with progress_shown(next(iter(abouts.values())).progress, "joining the results"):
        joints = [side_by_side([part._joint for part in each]) for each in parts.values()]
        joint = join_distributions(joints, matching, [about.seed for about in abouts.values()])
    notes = [] if independent else [_matched_by(matching)]
    return Effects(joint, index, _describe(abouts, matching, joint.count), "Joined effects", notes)


def _index(name: str, result: Effects) -> pd.DataFrame:
    index = result._index.filter(["cohort", "time", "event_time", "at"]).assign(result=name)
    return index.set_axis([f"{name}: {term}" for term in result._terms])


def _check_terms(index: pd.DataFrame, draws: int) -> None:
    if not index.index.is_unique:
        raise ValueError(f"Two terms would be named {index.index[index.index.duplicated()][0]!r}.")
    if len(index) > limits.JOINED_TERMS or len(index) * draws > limits.DRAWS_TIMES_CELLS:
        raise DataError(
            f"{len(index):,} terms are past the limit of {limits.JOINED_TERMS:,}, or of "
            f"{limits.DRAWS_TIMES_CELLS:,} drawn values. Join the results of aggregate() instead."
        )


def _matched_by(matching: Matching) -> str:
    return (
        f"Clusters are matched by their labels in {describe_column(matching.column)}. If equal "
        "labels mean different things, pass independent=True."
    )


def _describe(abouts: dict[str, About], matching: Matching, draws: int) -> About:
    used = dict(zip(abouts, map(matching.used, range(len(abouts))), strict=True))
    clusters = len(np.unique(np.concatenate(list(used.values()))))
    facts = [
        ("" if number else "Joined", f"{name}: {_one_line(about)}")
        for number, (name, about) in enumerate(abouts.items())
    ]
    facts += [("" if n else "Shared clusters", line) for n, line in enumerate(_shared(used))]
    facts += [("Clusters in all", f"{clusters:,}"), ("Draws", f"{draws:,}")]

    def listed(field: str) -> str:
        return ", ".join(dict.fromkeys(getattr(about, field) for about in abouts.values()))

    first = next(iter(abouts.values()))
    settings = {
        key: ", ".join(dict.fromkeys(about.settings[key] for about in abouts.values()))
        for key in first.settings
    }
    return replace(
        first,
        bayesian=any(about.bayesian for about in abouts.values()),
        method=listed("method"),
        inference=listed("inference"),
        inference_label=listed("inference_label"),
        formula="; ".join(dict.fromkeys(about.formula for about in abouts.values())),
        outcome=listed("outcome"),
        columns=list(dict.fromkeys(name for about in abouts.values() for name in about.columns)),
        terms=list(dict.fromkeys(name for about in abouts.values() for name in about.terms)),
        settings=settings,
        units=_count_units(list(abouts.values()), matching),
        clusters=clusters,
        treated_units=0,
        mean_before=None,
        pretrend_pvalue=Deferred.known(None),
        rows_in=0,
        losses=[],
        facts=facts,
        notes=[],
        warnings=tuple(f"{name}: {text}" for name, a in abouts.items() for text in a.warnings),
        identities=None,
        features=frozenset({"joined"}),
    )


def _one_line(about: About) -> str:
    label = about.effect_label
    return (
        f"{label[0].lower()}{label[1:]}; {about.method}, {about.inference_label}; "
        f"{count(about.clusters, 'cluster')}"
    )


def _shared(used: dict[str, np.ndarray]) -> list[str]:
    shared = {
        f"{one} and {other}": len(np.intersect1d(used[one], used[other], assume_unique=True))
        for one, other in combinations(used, 2)
    }
    if len(shared) <= _MOST_PAIRS_LISTED and len(set(shared.values())) > 1:
        return [f"{number:,} by {pair}" for pair, number in shared.items()]
    low, high = min(shared.values(), default=0), max(shared.values(), default=0)
    span = f"{low:,}" if low == high else f"{low:,} to {high:,}"
    return [span if len(shared) == 1 else f"{span} by any two"] if shared else []


def _count_units(abouts: list[About], matching: Matching) -> int:
    """A unit is the same in two fits if its label and its cluster are."""
    frames = []
    for about, numbers in zip(abouts, matching.numbers, strict=True):
        fit = about.identities
        assert fit is not None
        labels = fit.unit_ids.of(fit.unit_codes).to_numpy()
        frames.append(pd.DataFrame({"unit": labels, "cluster": numbers[fit.clusters]}))
    return int((~pd.concat(frames).duplicated()).sum())
