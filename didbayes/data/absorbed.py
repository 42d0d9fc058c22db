"""Find the factors in a formula that stand for fixed effects, as C(state) does under state laws."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from didbayes.arrays import Flags, Floats, Ints, any_in_row, marked
from didbayes.data.units import nests
from didbayes.errors import listing


class Absorbed(NamedTuple):
    """Terms that are no covariates, their columns, and each row's level of the finest (or -1)."""

    terms: list[str]
    columns: Ints
    levels: Ints

    def notices(self, clusters: Ints) -> list[str]:
        """Levels that are coarser than the clusters may as well be a covariate without overlap."""
        if nests(self.levels, clusters):
            return []
        return [
            f"Treatment does not vary within the levels of {listing(self.terms)}, so they count as "
            "fixed effects, and no difference in their trends is adjusted for. If the treatment "
            "was assigned to them, cluster by them too."
        ]


def find_group_effects(
    covariates: Floats,
    terms: list[str],
    exempt: list[str],
    kept: Flags,
    cohorts: Floats,
    clusters: Ints,
    *,
    within: bool,
) -> Absorbed | None:
    """A factor whose levels each have one cohort: no control shares a treated unit's level.

    With `within`, also the clusters' own factor, if each treated one holds controls.
    """
    found = {}
    for term, columns, levels in _factors(covariates, terms, exempt, kept, clusters):
        cohort_codes = pd.factorize(cohorts, use_na_sentinel=False)[0]
        are_clusters = nests(levels, clusters) and nests(clusters, levels)
        with_controls = all_have_controls(levels, cohorts)
        if nests(levels, cohort_codes) or (within and are_clusters and with_controls):
            found[term] = columns, levels
    if not found:
        return None
    finest = max(found.values(), key=lambda factor: len(factor[0]))[1]
    names = [term for term, (_, levels) in found.items() if nests(finest, levels)]
    return Absorbed(names, np.concatenate([found[name][0] for name in names]), finest)


def all_have_controls(levels: Ints, cohorts: Floats) -> bool:
    """Whether every level has rows that are never treated."""
    return bool(np.isin(levels[levels >= 0], levels[np.isinf(cohorts)]).all())


def _factors(
    covariates: Floats, terms: list[str], exempt: list[str], kept: Flags, clusters: Ints
) -> Iterator[tuple[str, Ints, Ints]]:
    """The terms that are factors, with their columns and levels; and the clusters' own dummies."""
    known = kept & ~any_in_row(np.isnan(covariates))
    dummies = []
    sizes = np.bincount(marked(clusters, known))
    for term in (term for term in dict.fromkeys(terms) if term not in exempt and known.any()):
        columns = np.flatnonzero(np.array(terms) == term)
        if not all(
            (~known | (covariates[:, k] == 0) | (covariates[:, k] == 1)).all() for k in columns
        ):
            continue
        ones = covariates[:, columns] == 1
        if len(columns) > 1 and (ones.sum(axis=1) == 1)[known].all():
            yield term, columns, np.where(known, ones.argmax(axis=1), -1)
        elif len(columns) == 1 and len(members := clusters[known & ones[:, 0]]):
            dummies += [columns[0]] * int(
                np.ptp(members) == 0 and len(members) == sizes[members[0]]
            )
    if len(dummies) >= max(int(np.count_nonzero(sizes)) - 1, 2):  # Made by hand, less a reference.
        name = f"{terms[dummies[0]]} to {terms[dummies[-1]]}"
        yield name, np.array(dummies), np.where(known, clusters, -1)
