"""The stages of a fit, in order: panel, plan, checks, cells, joint draws, results."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from didbayes import preflight
from didbayes.arrays import Flags, Floats, Ints
from didbayes.errors import DataError, listing
from didbayes.estimators import bayes, classic
from didbayes.estimators.cross_fit import treated_mass
from didbayes.estimators.options import BayesOptions, ClassicOptions, Options
from didbayes.estimators.summary import ByCluster, CellReport, Freedom, PoolFit, Summary, by_cluster
from didbayes.estimators.twfe import fit_twfe
from didbayes.panel.block import Block
from didbayes.panel.plan import Plan
from didbayes.panel.spec import Spec
from didbayes.parallel import run_tasks
from didbayes.posterior import draws
from didbayes.posterior.aggregate import Cells
from didbayes.posterior.joint import Joint
from didbayes.report.about import describe_fit
from didbayes.report.diagnostics import tabulate_cells
from didbayes.report.fit import Fit
from didbayes.report.notices import cell_notices
from didbayes.threads import blas_threads


@dataclass(frozen=True)
class Run:
    """One call's validated plan and options. `notices` collects what the user must be told."""

    spec: Spec
    plan: Plan
    options: Options
    notices: list[str]
    n_jobs: int | None
    progress: bool | str


def fit_bayes(run: Run, options: BayesOptions) -> Fit:
    preflight.check_plan(run.plan, options)
    preflight.check_bayes(run.plan, options)
    lengthscales = preflight.fixed_lengthscales(run.plan.panel, options.gp)
    engine = partial(bayes.fit_pool, options=options, lengthscales=lengthscales)
    return _fit_cells(run, engine)


def fit_classic(run: Run, options: ClassicOptions) -> Fit:
    if options.method == "twfe":
        return _fit_twfe(run)
    preflight.check_plan(run.plan, options)
    clusters = int(run.plan.panel.clusters.max()) + 1
    return _fit_cells(run, partial(classic.fit_pool, options=options, clusters=clusters))


def _fit_pool(engine: Callable[[list[Block]], PoolFit], blocks: list[Block]) -> PoolFit:
    # Floating-point trouble is judged by its result, which must be finite.
    with blas_threads(blocks[0].n_control), np.errstate(all="ignore"):
        return engine(blocks)


def _fit_cells(run: Run, engine: Callable[[list[Block]], PoolFit]) -> Fit:
    plan, panel = run.plan, run.plan.panel
    summaries: list[Summary] = []
    reports: dict[int, CellReport] = {}
    used, trimmed = np.zeros((2, len(panel.cohorts)), dtype=bool)
    messages: list[str] = []
    task = partial(_fit_pool, engine)
    # Threads of this process share its BLAS setting, which only one of them can hold.
    with blas_threads(max(cell.n_control for cell in plan.cells)):
        pools = list(
            run_tasks(
                task,
                plan.pools(),
                plan.pool_count,
                n_jobs=run.n_jobs,
                progress=run.progress,
                unit="cohort",
            )
        )
    for pool in pools:
        summaries += pool.summaries
        reports |= pool.reports
        messages += pool.messages
        for flags, parts in ((used, pool.used_units), (trimmed, pool.trimmed_units)):
            for units in parts:
                flags[units] = True
    skipped = {i: cell.skipped for i, cell in enumerate(plan.cells) if cell.skipped}
    skipped |= {i: r.figures["skipped"] for i, r in reports.items() if "skipped" in r.figures}
    preflight.require_an_effect(plan, skipped)
    with blas_threads(), np.errstate(all="ignore"):
        cells = _draw_cells(run, summaries, used, _counted_units(plan, pools), skipped)
    _require_finite(cells.joint)
    diagnostics = tabulate_cells(plan, reports)
    plan.settle_account(used, trimmed, run.notices)
    sd = cells.joint.sd()[: len(cells.times)]
    run.notices.extend(cell_notices(plan, diagnostics, reports, sd, run.options))
    if messages:
        run.notices.append(f"A scikit-learn learner warned: {listing(dict.fromkeys(messages), 2)}")
    about = describe_fit(run.spec, plan, run.options, used, diagnostics.table, run.notices)
    return Fit._from_cells(cells, about, diagnostics)


def _counted_units(plan: Plan, pools: list[PoolFit]) -> Flags:
    """The units in the cohorts' shares: those treated in a post-treatment cell, if there is one."""
    in_any, in_post = np.zeros((2, len(plan.panel.cohorts)), dtype=bool)
    for cells, units in (part for pool in pools for part in pool.treated_units):
        in_any[units] = True
        in_post[units] |= any(plan.is_post(plan.cells[cell]) for cell in cells)
    cohorts = plan.panel.cohorts
    return in_post | (in_any & ~np.isin(cohorts, cohorts[in_post]))


def _draw_cells(
    run: Run, summaries: list[Summary], used: Flags, counted: Flags, skipped: dict[int, str]
) -> Cells:
    plan, panel, options = run.plan, run.plan.panel, run.options
    numbers = np.concatenate([summary.cells for summary in summaries])
    order = np.argsort(numbers)
    cells = [plan.cells[number] for number in numbers[order]]
    cohorts, cohort_index = np.unique([cell.cohort for cell in cells], return_inverse=True)
    mass = treated_mass(plan.unit_weights()[used], panel.clusters[used], options.inference)
    sizes = [
        by_cluster(panel.clusters[used][own], mass[own, None] / mass.max())
        for own in ((counted & (panel.cohorts == cohort))[used] for cohort in cohorts)
    ]
    joint = _draw(run, summaries, sizes)
    columns: Ints = np.append(order, len(order) + np.arange(len(cohorts)))
    freedom = zip(*(summary.freedom for summary in summaries), strict=True)
    lost = [(plan.cells[i].cohort, panel.periods[plan.cells[i].time]) for i in skipped]
    return Cells(
        joint=joint.transform(lambda values: values[:, columns]),
        cohorts=cohorts[cohort_index],
        times=panel.periods[[cell.time for cell in cells]],
        cohort_index=cohort_index,
        freedom=Freedom(*(np.concatenate(part)[order] for part in freedom)),
        periods=panel.periods,
        anticipation=run.spec.anticipation,
        skipped=np.reshape(lost, (-1, 2)),
    )


def _draw(run: Run, summaries: list[Summary], sizes: list[ByCluster]) -> Joint:
    plan, options = run.plan, run.options
    if options.inference == "analytic":
        estimates = np.concatenate([summary.estimates for summary in summaries])
        influences = [summary.normal for summary in summaries if summary.normal is not None]
        return draws.normal_approximation(estimates, influences, sizes, options.draws, options.seed)
    if options.inference == "bayesian_bootstrap":
        clusters = int(plan.panel.clusters.max()) + 1
        return draws.refitted_bootstrap(summaries, sizes, clusters, options.draws, options.seed)
    cohorts = [plan.cells[summary.cells[0]].cohort for summary in summaries]
    return draws.draw_posterior(summaries, cohorts, sizes, options.draws, options.seed)


def _require_finite(joint: Joint) -> None:
    if not np.isfinite(joint.draws).all():
        raise DataError(
            "The fit overflowed. Rescale outcomes, covariates or weights that are extreme."
        )


def _fit_twfe(run: Run) -> Fit:
    plan, panel, options = run.plan, run.plan.panel, run.options
    run.spec.refuse_staggered_options("method='twfe', which uses all untreated rows at once")
    if run.spec.differenced:
        raise DataError("differenced=True cannot apply to method='twfe', which needs levels.")
    present = plan.complete_rows()
    units, periods = np.nonzero(present)
    rows = panel.rows[units, periods]
    covariates: Floats = panel.covariates[rows]
    if panel.shape == "cross_section":
        covariates = covariates * periods[:, None]  # They shift the change, not the level.
    treatment = panel.status[rows] * (periods if panel.shape == "cross_section" else 1.0)
    with blas_threads(), np.errstate(all="ignore"):
        fit = fit_twfe(
            panel.outcomes[units, periods],
            treatment,
            covariates,
            units,
            periods,
            panel.weights[rows],
            panel.clusters[units],
        )
        joint = draws.normal_approximation(
            fit.estimate, [fit.influence], [], options.draws, options.seed
        )
    _require_finite(joint)
    used = np.asarray(present.any(axis=1))
    if len(fit.absorbed):
        names = listing(panel.column_names[column] for column in fit.absorbed)
        run.notices.append(f"The fixed effects absorb {names}, so TWFE makes no use of that.")
    diagnostics = tabulate_cells(plan, {}, whole_panel=used)
    run.notices.extend(cell_notices(plan, diagnostics, {}, joint.sd(), options))
    about = describe_fit(run.spec, plan, options, used, diagnostics.table, run.notices)
    return Fit._single(joint, about, diagnostics)
