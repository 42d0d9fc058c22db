"""The treated's mean outcome over time, and the controls that stand in for it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from didbayes.arrays import Floats, Ints
from didbayes.cells.plan import Plan
from didbayes.data.periods.clock import event_time, period_name, plain_number
from didbayes.errors import DataError, listing
from didbayes.estimators.shared.fitted import FittedCells
from didbayes.estimators.shared.records import BlockFit
from didbayes.joint.cells import Cells, mean_outcomes
from didbayes.joint.inference import Inference
from didbayes.results.about import About


class _Past(NamedTuple):
    """A cohort's mean up to its reference period, and any gaps that the controls' weights leave."""

    means: Floats
    gaps: Floats | None


@dataclass(frozen=True)
class Counterfactuals:
    """`weights` has, for each block, the terms that it holds, its comparisons' units and theirs."""

    cells: Cells
    pasts: dict[float, _Past]
    weights: Sequence[tuple[Ints, list[Ints], list[Floats] | None]]
    unit_codes: Ints
    unit_labels: Sequence[Any]
    unit_name: Any

    @classmethod
    def gather(
        cls, plan: Plan, fitted: FittedCells, cells: Cells, inference: Inference
    ) -> "Counterfactuals":
        data, post, pasts = plan.data, plan.post, dict[float, _Past]()
        for block in fitted.estimated if cells.observed is not None else []:
            cohort = float(plan.cohorts[block.cells[0]])
            if cohort not in pasts and post[block.cells].any():
                pasts[cohort] = _Past(_past_means(plan, fitted, block, inference), block.past_gaps)
        estimated = np.sort(np.concatenate([block.cells for block in fitted.estimated]))
        weights = [
            (estimated.searchsorted(block.cells), block.comparison_units, block.control_weights)
            for block in fitted.estimated
        ]
        name = plan.spec.unit if data.design.panel else None
        return cls(cells, pasts, weights, data.unit_codes, data.unit_labels, name)

    def control_weights(self, shares: Floats) -> pd.Series:
        """In the average that gives the cells these `shares`."""
        total, used = np.zeros(len(self.unit_codes)), np.zeros(len(self.unit_codes), dtype=bool)
        for terms, groups, weights in (own for own in self.weights if shares[own[0]].any()):
            if weights is None:
                raise DataError(
                    "control_weights() cannot apply with fixed effects among the covariates, or "
                    "with a learner for the outcome: the estimate is no weighted mean of controls."
                )
            for units, own in zip(groups, weights, strict=True):
                total[units] += np.broadcast_to(own, (len(own), len(terms))) @ shares[terms]
                used[units] = True
        labels = pd.Index(self.unit_labels, tupleize_cols=False).take(self.unit_codes[used])
        weights_by_unit = pd.Series(total[used], labels.rename(self.unit_name), name="weight")
        return weights_by_unit.sort_values(ascending=False, kind="stable")

    def paths(self, cells: Cells, about: About, cohort: Any, alpha: float) -> pd.DataFrame:
        """`cells` are the fit's, or those that conditioning has left."""
        if cells.observed is None or not about.labels:
            raise DataError("paths() needs long data with the outcome in levels.")
        if cells.doses is not None:
            raise DataError("paths() cannot apply with carryover=: each cell has its own events.")
        law, scale = cells.effects(), cells.scale
        assert scale is not None
        limits = law.interval(alpha)
        if cells.proportional:  # The band of a count stays positive.
            logs = scale.levels(scale.assumed(law).interval(alpha).T).T
            limits = np.where(cells.observed[:, None] > 0, logs, np.minimum(limits, 0.0))
        figures = cells.observed[:, None] - np.column_stack(
            [0 * law.estimates, law.estimates, limits[:, ::-1]]
        )
        parts = [
            self._path(cells, figures, about, own) for own in self._cohorts(cells, about, cohort)
        ]
        return pd.concat(parts, ignore_index=True)

    def _cohorts(self, cells: Cells, about: About, cohort: Any) -> list[float]:
        names = {g: about.labels[g] for g in np.unique(cells.cohorts).tolist()}
        if cohort is None:
            return list(names)
        wanted = [g for g, own in names.items() if own == cohort or period_name(own) == str(cohort)]
        if not wanted:
            known = listing(map(period_name, names.values()), 12)
            raise ValueError(f"There is no cohort {cohort!r}; there are {known}.")
        return wanted

    def _path(self, cells: Cells, figures: Floats, about: About, cohort: float) -> pd.DataFrame:
        own, rows = cells.cohorts == cohort, np.full((len(cells.periods), 4), np.nan)
        kinds = np.full(len(rows), "observed", dtype=object)
        if cohort in self.pasts:
            means, gaps = self.pasts[cohort]
            rows[: len(means), 0] = means
            if gaps is not None:
                rows[: len(means), 1], kinds[: len(means)] = means - gaps, "fitted"
            elif cohort in about.references and not about.leads_spent_by:
                rows[len(means) - 1], kinds[len(means) - 1] = means[-1], "reference"
        estimated = cells.periods.searchsorted(cells.times[own])
        rows[estimated], kinds[estimated] = figures[own], "estimated"
        table = pd.DataFrame(rows, columns=["observed", "counterfactual", "conf_low", "conf_high"])
        table.insert(0, "cohort", [about.labels[cohort]] * len(rows))
        table.insert(1, "time", [about.labels[at] for at in cells.periods.tolist()])
        table.insert(2, "event_time", list(map(plain_number, event_time(cohort, cells.periods))))
        return table.assign(kind=kinds).dropna(subset="observed")


def _past_means(plan: Plan, fitted: FittedCells, block: BlockFit, inference: Inference) -> Floats:
    data, cohort = plan.data, plan.cohorts[block.cells[0]]
    reference = plan.references[cohort]
    if data.seen_in is None:
        return mean_outcomes(
            data, block.target_units, reference, np.arange(reference + 1), inference
        )
    own = (
        fitted.used & (data.cohorts == cohort) & (True if data.eligible is None else data.eligible)
    )
    means, members = np.full(reference + 1, np.nan), np.flatnonzero(own)
    bases = np.unique(plan.bases[plan.cohorts == cohort])  # The other periods have cells.
    for base in (bases[0], reference):
        if len(units := members[data.seen_in[members] == base]):
            means[base] = mean_outcomes(data, units, 0, bases[:1], inference).item()
    return means
