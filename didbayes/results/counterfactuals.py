"""The treated's mean outcome over time, and the controls that stand in for it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from didbayes.arrays import Floats, Ints
from didbayes.cells.estimated import mean_outcomes
from didbayes.cells.plan import Plan
from didbayes.data.dataset import SurveyData
from didbayes.data.periods.clock import event_time, period_name, plain_number
from didbayes.errors import listing
from didbayes.estimators.shared.fitted import FittedCells
from didbayes.estimators.shared.records import BlockFit
from didbayes.joint.cells import Cells
from didbayes.joint.inference import Inference
from didbayes.results.about import About


class CohortPast(NamedTuple):
    """A cohort's mean up to its reference period, and any gaps that the controls' weights leave."""

    means: Floats
    gaps: Floats | None


@dataclass(frozen=True)
class Counterfactuals:
    """`weights` has, for each block, the terms that it holds, its comparisons' units and theirs."""

    cells: Cells
    pasts: dict[float, CohortPast]
    weights: Sequence[tuple[Ints, list[Ints], list[Floats] | None]]
    unit_codes: Ints
    unit_labels: Sequence[Any]
    unit_name: Any

    @classmethod
    def gather(
        cls, plan: Plan, fitted: FittedCells, cells: Cells, inference: Inference
    ) -> "Counterfactuals":
        data = plan.data
        post = plan.post
        pasts = dict[float, CohortPast]()
        for block in fitted.estimated if cells.observed is not None else []:
            cohort = float(plan.cohorts[block.cells[0]])
            if cohort not in pasts and post[block.cells].any():
                pasts[cohort] = CohortPast(
                    _past_means(plan, fitted, block, inference), block.past_gaps
                )
        estimated = np.sort(np.concatenate([block.cells for block in fitted.estimated]))
        weights = [
            (estimated.searchsorted(block.cells), block.comparison_units, block.control_weights)
            for block in fitted.estimated
        ]
        name = None if isinstance(data, SurveyData) else data.spec.unit
        return cls(cells, pasts, weights, data.unit_codes, data.unit_ids.labels, name)

    def has_weights(self, shares: Floats) -> bool:
        """Whether the average with these `shares` of the cells is a weighted mean of controls."""
        return all(weights is not None for terms, _, weights in self.weights if shares[terms].any())

    def control_weights(self, shares: Floats) -> pd.Series:
        """In the average that gives the cells these `shares`."""
        total = np.zeros(len(self.unit_codes))
        used = np.zeros(len(self.unit_codes), dtype=bool)
        for terms, groups, weights in (block for block in self.weights if shares[block[0]].any()):
            assert weights is not None
            for units, of_group in zip(groups, weights, strict=True):
                total[units] += (
                    np.broadcast_to(of_group, (len(of_group), len(terms))) @ shares[terms]
                )
                used[units] = True
        labels = pd.Index(self.unit_labels, tupleize_cols=False).take(self.unit_codes[used])
        weights_by_unit = pd.Series(total[used], labels.rename(self.unit_name), name="weight")
        return weights_by_unit.sort_values(ascending=False, kind="stable")

    def paths(self, cells: Cells, about: About, cohort: Any, alpha: float) -> pd.DataFrame:
        """`cells` are the fit's, or those that conditioning has left."""
        effects = cells.effects()
        scale = cells.scale
        assert scale is not None and cells.observed is not None
        limits = effects.interval(alpha)
        if not scale.link.is_linear:  # The band of a count stays positive.
            through_link = scale.levels(scale.assumed(effects).interval(alpha).T).T
            defined = scale.is_defined(effects.estimates)[:, None]
            limits = np.where(defined, through_link, np.minimum(limits, cells.observed[:, None]))
        figures = cells.observed[:, None] - np.column_stack(
            [0 * effects.estimates, effects.estimates, limits[:, ::-1]]
        )
        parts = [
            self._path(cells, figures, about, chosen)
            for chosen in self._cohorts(cells, about, cohort)
        ]
        return pd.concat(parts, ignore_index=True)

    def _cohorts(self, cells: Cells, about: About, cohort: Any) -> list[float]:
        names = {g: about.labels[g] for g in np.unique(cells.cohorts).tolist()}
        if cohort is None:
            return list(names)
        wanted = [
            g for g, label in names.items() if label == cohort or period_name(label) == str(cohort)
        ]
        if not wanted:
            known = listing(map(period_name, names.values()), 12)
            raise ValueError(f"There is no cohort {cohort!r}; there are {known}.")
        return wanted

    def _path(self, cells: Cells, figures: Floats, about: About, cohort: float) -> pd.DataFrame:
        in_cohort = cells.cohorts == cohort
        rows = np.full((len(cells.periods), 4), np.nan)
        kinds = np.full(len(rows), "observed", dtype=object)
        if cohort in self.pasts:
            means, gaps = self.pasts[cohort]
            rows[: len(means), 0] = means
            if gaps is not None:
                rows[: len(means), 1] = means - gaps
                kinds[: len(means)] = "fitted"
            elif cohort in about.references and about.has_leads:
                rows[len(means) - 1] = means[-1]
                kinds[len(means) - 1] = "reference"
        estimated = cells.periods.searchsorted(cells.times[in_cohort])
        # A lead with a base of its own has that base's weights, but a path needs one set of them.
        is_rebased = cells.bases[in_cohort] != cells.bases[in_cohort].max()
        shifts = np.nan_to_num(rows[estimated, 0] - figures[in_cohort, 0]) * is_rebased
        rows[estimated] = figures[in_cohort] + shifts[:, None]
        kinds[estimated] = "estimated"
        table = pd.DataFrame(rows, columns=["observed", "counterfactual", "conf_low", "conf_high"])
        table.insert(0, "cohort", [about.labels[cohort]] * len(rows))
        table.insert(1, "time", [about.labels[at] for at in cells.periods.tolist()])
        table.insert(2, "event_time", list(map(plain_number, event_time(cohort, cells.periods))))
        return table.assign(kind=kinds).dropna(subset="observed")


def _past_means(plan: Plan, fitted: FittedCells, block: BlockFit, inference: Inference) -> Floats:
    data = plan.data
    cohort = plan.cohorts[block.cells[0]]
    reference = plan.stratum(block.cells[0]).reference
    mass_rule = inference.target_mass
    if not isinstance(data, SurveyData):
        periods = np.arange(reference + 1)
        return mean_outcomes(data, block.target_units, reference, periods, mass_rule)
    treated = fitted.used & (data.cohorts == cohort)
    if (eligible := data.eligible) is not None:
        treated &= eligible
    means = np.full(reference + 1, np.nan)
    bases = np.unique(plan.bases[plan.cohorts == cohort])  # The other periods have cells.
    for base in (bases[0], reference):
        if len(units := np.flatnonzero(treated & (data.seen_in == base))):
            means[base] = mean_outcomes(data, units, base, bases[:1], mass_rule).item()
    return means
