"""The cells' reports as data frames."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from didbayes.arrays import Flags, Floats, ratio
from didbayes.estimators.summary import CellReport
from didbayes.panel.clock import period_name, plain_number
from didbayes.panel.plan import Cell, Plan
from didbayes.posterior.aggregate import event_time

_ORDER = (
    "cohort time base event_time skipped n_treated n_control treated_clusters control_clusters "
    "effective_treated effective_controls degrees_of_freedom folds covariates_used held_out_r2 "
    "max_score extreme_scores scores_capped controls_excluded trimmed constant_controls "
    "solver rank rank_limited converged evaluations pilot_shift "
    "dispersion model_variance_share mean signal_sd noise_sd"
)


@dataclass(frozen=True)
class Diagnostics:
    """One row per planned cell, and by term the estimated cells' balance and score histograms."""

    table: pd.DataFrame
    columns: list[str]
    balance: dict[str, Floats]
    score_counts: dict[str, Floats]

    def balance_table(self) -> pd.DataFrame:
        if not self.columns or not self.balance:
            raise ValueError("Balance needs covariates, and an estimator that weighs controls.")
        treated, control, weighted, sd = np.concatenate(list(self.balance.values())).T
        index = pd.MultiIndex.from_product(
            [list(self.balance), self.columns], names=["term", "covariate"]
        )
        figures = {
            "treated_mean": treated,
            "control_mean": control,
            "weighted_control_mean": weighted,
            "std_diff_before": ratio(treated - control, sd),
            "std_diff_after": ratio(treated - weighted, sd),
        }
        return pd.DataFrame(figures, index=index)


def tabulate_cells(
    plan: Plan, reports: dict[int, CellReport], whole_panel: Flags | None = None
) -> Diagnostics:
    """Gather the reports; `whole_panel` marks the units of a fit that has no cells."""
    panel = plan.panel
    if whole_panel is not None:
        treated = np.isfinite(panel.cohorts)
        sizes: dict[str, Any] = {"skipped": None}
        for arm, units in (("treated", whole_panel & treated), ("control", whole_panel & ~treated)):
            sizes |= {
                f"n_{arm}": units.sum(),
                f"{arm}_clusters": len(np.unique(panel.clusters[units])),
            }
        # In one regression, every other cohort serves as a control for the largest.
        cohorts, counts = np.unique(panel.cohorts[whole_panel & treated], return_counts=True)
        if len(cohorts) > 1:
            others = whole_panel & (panel.cohorts != cohorts[counts.argmax()])
            sizes["control_clusters"] = len(np.unique(panel.clusters[others]))
        return Diagnostics(pd.DataFrame([sizes], index=pd.Index(["ATT"], name="term")), [], {}, {})
    rows, balance, score_counts = {}, {}, {}
    for number, cell in enumerate(plan.cells):
        term, row = _identify(plan, cell)
        report = reports.get(number, CellReport(figures={}))
        row |= {"skipped": cell.skipped, "n_treated": cell.n_treated, "n_control": cell.n_control}
        row |= {
            "treated_clusters": cell.treated_clusters,
            "control_clusters": cell.control_clusters,
        }
        row |= report.figures
        if report.lengthscales is not None:
            names = (f"lengthscale[{name}]" for name in panel.column_names)
            row |= dict(zip(names, report.lengthscales, strict=True))
        if report.balance is not None and report.score_counts is not None:
            balance[term], score_counts[term] = report.balance, report.score_counts
        rows[term] = row
    table = pd.DataFrame(list(rows.values()), index=pd.Index(list(rows), name="term"))
    known = [name for name in _ORDER.split() if name in table]
    table = table[known + [name for name in table if name not in known]]
    return Diagnostics(table, panel.column_names, balance, score_counts)


def _identify(plan: Plan, cell: Cell) -> tuple[str, dict[str, Any]]:
    panel = plan.panel
    if panel.shape != "staggered":
        return "ATT", {}
    positions = (cell.cohort, panel.periods[cell.time], panel.periods[cell.base])
    cohort, time, base = (panel.labels[position] for position in positions)
    event = plain_number(event_time(np.array(cell.cohort), panel.periods[cell.time]))
    row = {"cohort": cohort, "time": time, "base": base, "event_time": event}
    return f"ATT({period_name(cohort)}, {period_name(time)})", row
