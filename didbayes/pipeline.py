"""The six stages of a fit. docs/development.md describes what passes between them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from didbayes.cells.block import Block
from didbayes.cells.plan import Plan
from didbayes.data.build import read_dataset
from didbayes.data.dataset import Dataset
from didbayes.data.spec import Spec
from didbayes.data.table import Table
from didbayes.errors import DataError
from didbayes.estimators.bayes.estimator import BayesEstimator
from didbayes.estimators.classic.estimator import ClassicEstimator
from didbayes.estimators.classic.synthetic import SyntheticEstimator
from didbayes.estimators.classic.twfe import estimate_twfe
from didbayes.estimators.shared.checks import require_an_effect
from didbayes.estimators.shared.fitted import FittedCells
from didbayes.estimators.shared.options import BayesOptions, ClassicOptions
from didbayes.estimators.shared.records import CellEstimator, CohortFit
from didbayes.estimators.shared.trimming import trim_plan
from didbayes.gp.families import FAMILIES
from didbayes.joint.cells import Cells, join_cells
from didbayes.parallel import Workers
from didbayes.progress import name_stage
from didbayes.results.assemble import report_cells, report_regression
from didbayes.results.fit import Fit
from didbayes.threads import blas_threads


@dataclass(frozen=True, kw_only=True)
class Request:
    """One call. `names` are the caller's own, and `scores` and `folds` have a value per row."""

    table: Table
    spec: Spec
    options: BayesOptions | ClassicOptions
    names: Mapping[str, Any]
    scores: Any
    folds: Any
    workers: Workers


def run(request: Request) -> Fit:
    """`notices` collects what the user must be told, from every stage."""
    spec, options, notices = request.spec, request.options, list[str]()
    progress = request.workers.progress
    if spec.carryover is not None and options.method == "twfe":
        raise DataError("method='twfe' cannot apply with carryover=: it has no events.")
    options.check_trends(spec)
    data = _read(request, notices)  # 1
    if options.method == "twfe":  # One regression, with no cells to plan or to join.
        name_stage("fitting")
        regression = estimate_twfe(data, spec, options)
        return report_regression(data, spec, options, regression, notices, progress)
    name_stage("planning the cells")
    balanced = spec.trends == "synthetic" and isinstance(options, ClassicOptions)
    plan = Plan(data, spec, balanced=balanced)  # 2
    estimator = _choose_estimator(options, plan)
    estimator.check(plan)  # 3
    messages = trim_plan(plan, options, request.workers)
    require_an_effect(plan, plan.skipped)
    plan.choose_basis()
    fitted = FittedCells.gather(plan, _estimate(plan, estimator, request.workers), messages)  # 4
    name_stage("joining the cells")
    cells = _join(plan, fitted, estimator)  # 5
    return report_cells(plan, estimator, fitted, cells, notices, progress)  # 6


def _read(request: Request, notices: list[str]) -> Dataset:
    data = read_dataset(
        request.table,
        request.spec,
        request.names,
        notices,
        scores=request.scores,
        folds=request.folds,
        every_row=request.options.method == "twfe",
        within_clusters=request.options.inference == "robust",
    )
    request.options.check_trends(request.spec, covariates=bool(data.column_names))
    if not data.column_names:
        request.options.refuse_without_covariates()
    return data


def _choose_estimator(options: BayesOptions | ClassicOptions, plan: Plan) -> CellEstimator:
    if isinstance(options, BayesOptions):
        return BayesEstimator.for_data(options, plan.data)
    if plan.spec.trends == "synthetic":
        return SyntheticEstimator.for_plan(options, plan)
    return ClassicEstimator.for_data(options, plan.data)


def _estimate(plan: Plan, estimator: CellEstimator, workers: Workers) -> list[CohortFit]:
    cohorts, rows = [own for own in plan.memberships if own], plan.largest_pair()[0]
    name_stage("finding length-scales")
    # Threads of this process share its BLAS setting, which only one of them can hold.
    with blas_threads(rows), np.errstate(all="ignore"):
        task = partial(_fit_cohort, estimator.prepared(plan), rows)
        blocks = ([plan.block(membership) for membership in memberships] for memberships in cohorts)
        return list(workers.map(task, blocks, len(cohorts), "cohort"))


def _fit_cohort(estimator: CellEstimator, rows: int, blocks: list[Block]) -> CohortFit:
    # Floating-point trouble is judged by its result, which must be finite.
    with blas_threads(rows), np.errstate(all="ignore"):
        return estimator.fit_cohort(blocks.pop(0) for _ in range(len(blocks)))  # Frees each.


def _join(plan: Plan, fitted: FittedCells, estimator: CellEstimator) -> Cells:
    estimates = [block.estimates for block in fitted.estimated if block.estimates]
    targets = [block.target_units for block in fitted.estimated]
    # With one row per unit, only a likelihood for levels shows that the outcome is no change.
    in_levels = plan.spec.time is not None or getattr(estimator.options, "family", "") in FAMILIES
    in_levels &= not plan.spec.differenced
    with blas_threads(), np.errstate(all="ignore"):
        return join_cells(
            plan, estimates, targets, fitted.used, estimator.inference, in_levels=in_levels
        )
