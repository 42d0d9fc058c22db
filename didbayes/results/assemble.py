"""Make the user's result from what the earlier stages found."""

import numpy as np

from didbayes.cells.plan import Plan
from didbayes.data.dataset import Dataset
from didbayes.data.periods.clock import period_name
from didbayes.data.spec import Spec
from didbayes.errors import count, listing
from didbayes.estimators.classic.twfe import TwoWayFit
from didbayes.estimators.shared.fitted import FittedCells
from didbayes.estimators.shared.options import Options
from didbayes.estimators.shared.records import CellEstimator
from didbayes.joint.cells import Cells
from didbayes.questions.bad_controls import moved_by_treatment
from didbayes.questions.splitting import make_splitter
from didbayes.results.counterfactuals import Counterfactuals
from didbayes.results.diagnostics import tabulate_cells, tabulate_regression
from didbayes.results.fit import Fit
from didbayes.results.text.describe import Context, describe_fit
from didbayes.results.text.notices import cell_notices
from didbayes.results.text.switching import describe_switches
from didbayes.results.varying import thin_levels


def report_cells(
    plan: Plan,
    estimator: CellEstimator,
    fitted: FittedCells,
    cells: Cells,
    notices: list[str],
    progress: bool | str,
) -> Fit:
    data, effects, diagnostics = plan.data, cells.effects(), tabulate_cells(plan, fitted)
    plan.exclusions.settle_account(fitted.used, plan.trimmed, notices)
    notices += cell_notices(diagnostics, effects, estimator.inference)
    if plan.small_controls:
        names = (
            period_name(data.labels[g]) if g in data.labels and np.isfinite(g) else "never treated"
            for g in sorted(plan.small_controls)
        )
        notices.append(
            f"Some cells do without the control cohorts {listing(names)}, which have too few "
            "eligible or ineligible units."
        )
    shared = [plan.supported_levels(membership) for membership in plan.all_memberships()]
    if data.absorbed is not None and any(own.any() for own in shared) > all(map(np.all, shared)):
        notices.append(
            f"In some cells a level of {listing(data.absorbed.terms)} has treated units and nobody "
            "to compare them with, so those cells do without its fixed effects."
        )
    if moved := moved_by_treatment(plan):
        notices.append(
            f"The treatment seems to move {listing(moved)}, whose change is then a bad control: it "
            "takes part of the effect away. Unless you know otherwise, leave change() out, and "
            "adjust for the base period's value."
        )
    if cells.proportional and cells.observed is not None and not cells.observed.all():
        notices.append(
            f"The treated have no events in {count(int(np.sum(cells.observed == 0)), 'cell')}, "
            "whose own intervals are unreliable. Report averages, or use coarser periods."
        )
    if fitted.messages:
        notices.append(f"A scikit-learn learner warned: {listing(fitted.messages, 2)}")
    references = {
        float(cohort): float(data.periods[plan.references[cohort]])
        for cohort in np.unique(cells.cohorts)
        if plan.spec.base_period == "universal" and plan.spec.trends != "synthetic"
    }
    splitter = None
    if plan.basis is not None:
        blocks = [b.moments for b in fitted.estimated if b.moments is not None]
        splitter = make_splitter(plan.basis, blocks, cells, estimator.options.seed)
        notices += thin_levels(splitter)
    context = Context(
        data, plan.spec, estimator.options, estimator.inference, fitted.used, progress
    )
    switches = describe_switches(plan, fitted, notices) if data.design.switching else None
    about = describe_fit(context, diagnostics, references, notices, switches)
    return Fit(
        effects,
        about,
        diagnostics,
        data.treatment_map,
        cells if data.design.staggered else None,
        Counterfactuals.gather(plan, fitted, cells, estimator.inference),
        splitter,
    )


def report_regression(
    data: Dataset,
    spec: Spec,
    options: Options,
    fit: TwoWayFit,
    notices: list[str],
    progress: bool | str,
) -> Fit:
    if len(fit.absorbed):
        names = listing(data.column_names[column] for column in fit.absorbed)
        notices.append(f"The fixed effects absorb {names}, so TWFE makes no use of that.")
    diagnostics = tabulate_regression(fit.sizes)
    notices += cell_notices(diagnostics, fit.joint, fit.inference)
    context = Context(data, spec, options, fit.inference, fit.used, progress)
    about = describe_fit(context, diagnostics, {}, notices)
    return Fit(fit.joint, about, diagnostics, data.treatment_map, None, None)
