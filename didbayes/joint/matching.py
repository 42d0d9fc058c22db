"""Find the clusters that several fits share."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from didbayes.arrays import Ints
from didbayes.data.identities import ROW_INDEX, Identities
from didbayes.data.units import nests
from didbayes.errors import DataError, count


class Matching(NamedTuple):
    """For each fit, the common number of each of its clusters; and the `column` that names them."""

    numbers: list[Ints]
    column: str

    def used(self, fit: int) -> Ints:
        return np.unique(self.numbers[fit][self.numbers[fit] >= 0])


def match_clusters(fits: dict[str, Identities]) -> Matching:
    """By label, at the coarsest of their clusterings, in which all the others must nest."""
    coarsest = next(iter(fits))
    for name, fit in fits.items():
        if fit.cluster_ids.column != fits[coarsest].cluster_ids.column:
            _, own, other = _shared_units(fits, name, coarsest)
            coarsest = coarsest if nests(own, other) else name
    column = fits[coarsest].cluster_ids.column
    labels = [
        fit.cluster_ids.of(fit.cluster_codes)
        if fit.cluster_ids.column == column
        else _coarser_labels(fits, name, coarsest)
        for name, fit in fits.items()
    ]
    first, *others = _comparable(labels)
    common = pd.factorize(first.append(others))[0]
    return Matching(_by_own_number(fits, common), column)


def separate_clusters(fits: dict[str, Identities]) -> Matching:
    """As if no two of the fits had a cluster in common."""
    starts = np.cumsum([0, *(fit.clusters.max() + 1 for fit in fits.values())])
    common = [start + fit.clusters for start, fit in zip(starts, fits.values(), strict=False)]
    return Matching(_by_own_number(fits, np.concatenate(common)), "")


def _by_own_number(fits: dict[str, Identities], common: Ints) -> list[Ints]:
    """`common` runs over the units of each fit in turn."""
    ends = np.cumsum([len(fit.clusters) for fit in fits.values()])
    numbers = []
    for fit, of_units in zip(fits.values(), np.split(common, ends[:-1]), strict=True):
        numbers.append(np.full(fit.clusters.max() + 1, -1))
        numbers[-1][fit.clusters] = of_units
    return numbers


def _comparable(labels: list[pd.Index]) -> list[pd.Index]:
    """One frame may hold as text the codes that another holds as numbers."""
    if len({pd.api.types.is_numeric_dtype(each) for each in labels}) == 1:
        return labels
    numbers = [pd.to_numeric(each.astype(object), errors="coerce") for each in labels]
    return labels if any(each.isna().any() for each in numbers) else numbers


def _shared_units(fits: dict[str, Identities], name: str, other: str) -> tuple[Ints, Ints, Ints]:
    """Their places among the other fit's units, and their clusters in both fits."""
    one = fits[name]
    two = fits[other]
    places = np.full(len(one.clusters), -1)
    if one.unit_ids.column == two.unit_ids.column:
        ours, theirs = _comparable([fit.unit_ids.of(fit.unit_codes) for fit in (one, two)])
        places = theirs.get_indexer(ours)
    if not (places >= 0).any():
        raise _cannot_match(fits, name, other, "no unit shows how the two are related")
    return places[places >= 0], one.clusters[places >= 0], two.clusters[places[places >= 0]]


def _coarser_labels(fits: dict[str, Identities], name: str, coarser: str) -> pd.Index:
    """For each unit of one fit, the label of its cluster in the `coarser` fit's clustering."""
    places, own, other = _shared_units(fits, name, coarser)
    if not nests(own, other):
        raise _cannot_match(fits, name, coarser, "neither nests in the other")
    parents = np.full(fits[name].clusters.max() + 1, -1)
    parents[own] = fits[coarser].cluster_codes[places]
    codes = parents[fits[name].clusters]
    if unknown := len(np.unique(fits[name].clusters[codes < 0])):
        reason = f"{count(unknown, 'cluster')} of the first cannot be placed in one of the second"
        raise _cannot_match(fits, name, coarser, reason)
    return fits[coarser].cluster_ids.of(codes)


def _cannot_match(fits: dict[str, Identities], name: str, other: str, reason: str) -> DataError:
    one, two = (describe_column(fits[key].cluster_ids.column) for key in (name, other))
    return DataError(
        f"{name!r} is clustered by {one} and {other!r} by {two}, and {reason}. Fit both with the "
        "same cluster=; or pass independent=True if their data are unrelated."
    )


def describe_column(column: str) -> str:
    return column if column == ROW_INDEX else repr(column)
