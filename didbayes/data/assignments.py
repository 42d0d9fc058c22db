"""Other assignments of the treatment to the same rows: earlier, or dealt at random."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from didbayes.arrays import Floats, Ints, number_rows
from didbayes.data.arrange import arrange
from didbayes.data.identities import Ids
from didbayes.data.parse import ParsedData
from didbayes.data.treatment_paths import carried_forward, lay_out
from didbayes.data.units import nests
from didbayes.errors import DataError, count

_REALLY_TREATED = "really treated, or anticipating it"


def adopting_earlier(parsed: ParsedData, periods: int) -> ParsedData:
    """With adoption so many of the data's periods earlier, and no row that is really affected."""
    parsed = replace(parsed, spec=parsed.spec.with_features(["placebo_date"]))
    index = parsed.index
    anticipation = parsed.spec.anticipation
    keep = index.times + anticipation < index.cohorts
    times = np.unique(index.times[parsed.with_outcome])
    if parsed.paths is not None:
        later = np.minimum(times.searchsorted(index.times) + periods, len(times) - 1)
        amounts = _filled(parsed.paths)[
            index.units, parsed.sample.periods.searchsorted(times)[later]
        ]
        return parsed.reassigned(keep=keep, amounts=amounts, reason=_REALLY_TREATED)
    # A cohort after the last period lies on a continuation of the last step.
    beyond = np.ceil((index.cohorts - times[-1]) / (times[-1] - times[-2]) - 1e-9) - 1
    positions = times.searchsorted(index.cohorts) + np.maximum(beyond, 0) - periods
    is_inside = positions < len(times)
    earlier = times[np.where(is_inside, np.maximum(positions, 0), 0).astype(int)]
    cohorts = np.where(is_inside, earlier, index.cohorts)
    if not (parsed.with_outcome & keep & (index.times >= cohorts)).any():
        raise DataError(
            f"Adoption {count(periods, 'period')} earlier still lies within "
            f"anticipation={anticipation}, so no row is left to show an effect. Move it further."
        )
    return parsed.reassigned(cohorts, keep, reason=_REALLY_TREATED)


def _filled(paths: Floats) -> Floats:
    """With the nearest earlier treatment in each gap, or failing that the nearest later one."""
    return carried_forward(carried_forward(paths)[:, ::-1])[:, ::-1]


@dataclass(frozen=True, kw_only=True)
class Lottery:
    """Reassigns the real treatments among the *assignees*: clusters, or what lies in them.

    Attributes
    ----------
    assignees
        For each row, its assignee. They are numbered in an order that their data decide.
    strata
        For each assignee, a number. Treatments move only among assignees that share one.
    treatments
        For each assignee its cohort, as a column; or its path, where treatment rises and falls.
    adopters
        The assignees whose treatment ever changes.
    ids, codes
        What names the assignees.
    noun, within
        What the assignees are, and whether they exchange only within their clusters.
    """

    parsed: ParsedData
    assignees: Ints
    strata: Ints
    treatments: Floats
    adopters: Ints
    ids: Ids
    codes: Ints
    noun: str
    within: bool

    @classmethod
    def of(cls, parsed: ParsedData) -> "Lottery":
        if "dose" in parsed.spec.features:  # The overall effect does not depend on the doses.
            parsed = replace(parsed, variation=None)
        index = parsed.index
        # In the order of the units, so that neither labels nor the order of rows change a draw.
        rows = arrange(parsed).rows.max(axis=1)
        if parsed.paths is None:
            treatments = parsed.index.cohorts[rows, None]
            adopts = np.isfinite(parsed.sample.cohorts[rows])
        else:
            treatments = _paths_by_cluster(parsed)[index.units[rows]]
            adopts = np.isfinite(index.cohorts[rows])
        kinds = number_rows(treatments)
        codes, ids, noun = index.units, parsed.unit_ids, "unit"
        if nests(parsed.clusters[rows], kinds):
            codes, ids = parsed.clusters, parsed.cluster_ids
            noun = "unit" if nests(codes[rows], index.units[rows]) else "cluster"
        elif index.groups is not None and nests(index.groups[rows], kinds):
            codes, ids, noun = index.groups, Ids(str(index.owner_column), index.owners), "group"
        distinct = pd.unique(codes[rows])
        assignees = pd.Index(distinct).get_indexer(codes)
        first = np.unique(assignees[rows], return_index=True)[1]
        within = not nests(parsed.clusters[rows], assignees[rows])
        strata = [pd.factorize(parsed.clusters[rows[first]])[0] * within]
        if not parsed.spec.panel and noun == "unit":  # Each is seen in one period only.
            strata.append(index.times[rows[first]])
        return cls(
            parsed=parsed,
            assignees=assignees,
            strata=number_rows(np.column_stack(strata)),
            treatments=treatments[first],
            adopters=np.flatnonzero(adopts[first]),
            ids=ids,
            codes=distinct,
            noun=noun,
            within=within,
        )

    def shuffled(self, seed: int, replication: int) -> Ints:
        """For each assignee, the one whose treatment it gets."""
        keys = np.random.default_rng([seed, 11, replication]).random(len(self.strata))
        sources = np.empty(len(keys), dtype=int)
        sources[np.argsort(self.strata, kind="stable")] = np.lexsort((keys, self.strata))
        return sources

    def stand_ins(self) -> Ints:
        """Where one assignee adopts, the others that could have."""
        alike = np.flatnonzero(self.strata == self.strata[self.adopters[0]])
        return alike[alike != self.adopters[0]]

    def exchanged(self, assignee: int) -> Ints:
        """As `shuffled`, where this assignee and the one adopter change places."""
        sources = np.arange(len(self.strata))
        sources[[assignee, self.adopters[0]]] = self.adopters[0], assignee
        return sources

    def labels(self, assignees: Ints) -> list[Any]:
        return list(self.ids.of(self.codes[assignees]))

    def dealt(self, sources: Ints) -> ParsedData:
        parsed = self.parsed
        index = parsed.index
        is_assigned = self.assignees >= 0
        source = sources[self.assignees]
        if index.amounts is None:
            return parsed.reassigned(
                np.where(is_assigned, self.treatments[source, 0], index.cohorts)
            )
        periods = parsed.sample.periods
        columns = np.minimum(periods.searchsorted(index.times), len(periods) - 1)
        amounts = np.where(is_assigned, self.treatments[source, columns], index.amounts)
        return parsed.reassigned(amounts=amounts)


def _paths_by_cluster(parsed: ParsedData) -> Floats:
    """Units × periods, without gaps. If clusters share a path, a unit's gaps take its cluster's."""
    index = parsed.index
    assert parsed.paths is not None and index.amounts is not None
    rows = parsed.with_treatment & (parsed.clusters >= 0)
    shared, periods = lay_out(index.amounts, parsed.clusters, index.times, rows)
    found = shared[parsed.clusters[rows], periods.searchsorted(index.times[rows])]
    if len(periods) < parsed.paths.shape[1] or not np.allclose(
        found, index.amounts[rows], 1e-12, 0
    ):
        return _filled(parsed.paths)
    shared[parsed.clusters[rows], periods.searchsorted(index.times[rows])] = index.amounts[rows]
    cluster_of = np.zeros(len(parsed.paths), dtype=int)
    cluster_of[index.units[rows]] = parsed.clusters[rows]
    return _filled(shared)[cluster_of]
