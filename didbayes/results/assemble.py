"""Make the user's result from what the earlier stages found."""

from dataclasses import replace
from functools import partial

from didbayes.cells.plan import Plan
from didbayes.cells.timing import Switching
from didbayes.data.dataset import Dataset
from didbayes.data.outliers import outlier_notices
from didbayes.deferred import Deferred
from didbayes.errors import DataError, listing
from didbayes.estimators.classic.twfe import RegressionFit
from didbayes.estimators.shared.fitted import FittedCells
from didbayes.estimators.shared.records import CellEstimator
from didbayes.joint.cells import Cells
from didbayes.joint.pretrend import check_pretrend
from didbayes.questions.splitting import make_splitter
from didbayes.results.counterfactuals import Counterfactuals
from didbayes.results.diagnostics import tabulate_cells, tabulate_regression
from didbayes.results.fit import Fit
from didbayes.results.source import Source
from didbayes.results.text.describe import Context, describe_fit
from didbayes.results.text.notices import cell_notices
from didbayes.results.text.plan_notices import plan_notices
from didbayes.results.text.switching import describe_events
from didbayes.results.varying import thin_levels
from didbayes.support.features import FeatureSet

_CELLS_CAPTION = "Group-time effects, ATT(cohort, period)"


def report_cells(
    plan: Plan, estimator: CellEstimator, fitted: FittedCells, cells: Cells, source: Source
) -> Fit:
    """The result of an estimator that works cell by cell."""
    data = plan.data
    timing = plan.timing
    features = _final_features(plan, cells)
    effects = cells.effects()
    diagnostics = tabulate_cells(plan, fitted)
    notices = [*data.notices, *outlier_notices(data)]
    unused = (
        timing.unused_reason if data.spec.event_window is None else "in no cell of event_window"
    )
    account = plan.exclusions.final_account(data, fitted.used, plan.trimmed, unused, notices)
    notices += cell_notices(diagnostics, effects, estimator.inference, features)
    notices += plan_notices(plan, cells)
    if fitted.messages:
        notices.append(f"A scikit-learn learner warned: {listing(fitted.messages, 2)}")
    splitter = None
    if plan.basis is not None:
        blocks = [block.moments for block in fitted.estimated if block.moments is not None]
        splitter = make_splitter(plan.basis, blocks, cells, estimator.inference.seed)
        notices += thin_levels(splitter)
    events = (
        describe_events(plan, timing, fitted, notices) if isinstance(timing, Switching) else None
    )
    references = {
        stratum.cohort: float(data.periods[stratum.reference])
        for stratum in timing.strata
        if plan.trends.has_reference and stratum.cohort in cells.cohorts
    }
    context = Context(
        data=data,
        features=features,
        options=estimator.options,
        inference=estimator.inference,
        used=fitted.used,
        account=account,
        progress=source.workers.progress,
    )
    about = describe_fit(context, diagnostics, notices, references, plan.trends.facts(), events)
    shown, scale = cells.shown()
    if about.supports("pretrend_test()"):
        about = replace(about, pretrend_pvalue=Deferred(partial(_pretrend_pvalue, cells)))
    return Fit(
        shown,
        diagnostics.term_index(),
        about,
        _CELLS_CAPTION if data.is_staggered else "",
        [],
        scale,
        _diagnostics=diagnostics,
        _treatment=data.treatment_map,
        _cells=cells if data.is_staggered else None,
        _counterfactuals=Counterfactuals.gather(plan, fitted, cells, estimator.inference),
        _splitter=splitter,
        _source=source,
    )


def report_regression(data: Dataset, fit: RegressionFit, source: Source) -> Fit:
    """The result of two-way fixed effects or of imputation."""
    notices = [*fit.notices, *outlier_notices(data)]
    features = data.spec.features
    is_twfe = "twfe" in features
    if len(fit.absorbed):
        names = listing(data.column_names[column] for column in fit.absorbed)
        method = "TWFE" if is_twfe else "imputation"
        notices.append(f"The fixed effects absorb {names}, so {method} makes no use of that.")
    has_cells = data.is_staggered and not is_twfe
    diagnostics = tabulate_regression(data, fit.sizes, fit.cells if has_cells else None)
    effects = fit.cells.effects()
    notices += cell_notices(diagnostics, effects, fit.inference, features)
    context = Context(
        data=data,
        features=features,
        options=source.options,
        inference=fit.inference,
        used=fit.used,
        account=fit.account,
        progress=source.workers.progress,
    )
    return Fit(
        effects,
        diagnostics.term_index(),
        describe_fit(context, diagnostics, notices, {}, []),
        _CELLS_CAPTION if has_cells else "",
        [],
        fit.cells.scale,
        _diagnostics=diagnostics,
        _treatment=data.treatment_map,
        _cells=fit.cells if has_cells else None,
        _source=source,
    )


def _pretrend_pvalue(cells: Cells) -> float | None:
    try:
        return check_pretrend(cells.as_assumed(), cells.leads).pvalue
    except DataError:
        return None


def _final_features(plan: Plan, cells: Cells) -> FeatureSet:
    """With those that only the plan shows, on which some questions depend."""
    features = set(plan.data.spec.features)
    if plan.data.column_names:  # Those of by= count too.
        features.add("covariates")
    if plan.basis is not None and plan.basis.knots is not None:
        features.add("by_curve" if "by" in features else "dose_curve")
    if len(cells.leads) == 0:
        features.add("no_leads")
    return frozenset(features)
