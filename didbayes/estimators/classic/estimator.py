"""The classical estimator of cells: the signed sum of the target's estimates against each group."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from didbayes.arrays import Floats, count_distinct
from didbayes.cells.block import Block
from didbayes.cells.group_effects import without_group_effects
from didbayes.cells.plan import Plan
from didbayes.cells.trends.proportional import GrowthBlock
from didbayes.data.dataset import Dataset
from didbayes.estimators.classic.cross_sections import PooledSample
from didbayes.estimators.classic.dml import dml_folds, fit_dml
from didbayes.estimators.classic.growth import fit_growth
from didbayes.estimators.classic.inference import INFERENCE, ClassicInference, Refit
from didbayes.estimators.classic.linear import fit_parametric
from didbayes.estimators.classic.pair_fit import NO_MATCH, NotEstimable, PairFit, count_excluded
from didbayes.estimators.shared import figures
from didbayes.estimators.shared.checks import check_plan
from didbayes.estimators.shared.columns import Columns, sort_columns
from didbayes.estimators.shared.dof import satterthwaite_dof
from didbayes.estimators.shared.options import ClassicOptions, pools_periods
from didbayes.estimators.shared.propensity import logit_scores
from didbayes.estimators.shared.records import BlockFit, CohortFit, Figures
from didbayes.joint.estimates import Estimates, VariancePart, add_up, by_cluster

# With fewer, the cohort that looks most precise is merely lucky, and the error comes out too small.
_CLUSTERS_FOR_PRECISION = 20


class _ComparisonFit(NamedTuple):
    """One comparison's weights in the estimate, and its pair's scores."""

    weights: Floats
    scores: Floats
    figures: Figures


class _CellsFit(NamedTuple):
    """`influence` has an array of units × cells for each of the block's groups."""

    values: Floats
    influence: list[Floats]
    comparisons: list[_ComparisonFit]
    refit: Refit


@dataclass(frozen=True)
class ClassicEstimator:
    """The parametric estimators and double machine learning; `pooled` is R's for cross-sections."""

    options: ClassicOptions
    inference: ClassicInference
    pooled: bool

    @classmethod
    def for_data(cls, options: ClassicOptions, data: Dataset) -> "ClassicEstimator":
        kind = INFERENCE[options.inference]
        clusters = int(data.clusters.max()) + 1
        inference = kind(options.draws, options.seed, clusters)
        return cls(options, inference, pools_periods(data.spec.features))

    def with_seed_of_draws(self, seed: int) -> "ClassicEstimator":
        return replace(self, inference=replace(self.inference, seed=seed))

    def without_diagnostics(self) -> "ClassicEstimator":
        return self

    def check(self, plan: Plan) -> None:
        check_plan(plan, self.options)

    def prepared(self, plan: Plan) -> "ClassicEstimator":
        return self

    def fit_cohort(self, blocks: Iterable[Block]) -> CohortFit:
        fits = []
        messages = list[str]()
        for block in blocks:
            try:
                fits.append(self._fit_block(block, messages))
            except NotEstimable as error:
                fits.append(figures.skipped_block(block, str(error)))
        return CohortFit(fits, messages)

    def _fit_block(self, block: Block, messages: list[str]) -> BlockFit:
        block = without_group_effects(block, with_target=False)
        columns = [sort_columns(pair) for pair in block.pairs]
        if self.pooled:
            fit = _fit_pooled(block, columns, self.options.method)
        else:
            fit = _add_signed(block, self._fit_pairs(block, columns, messages))
        reports = [
            figures.report_pair(
                comparison.role.name,
                pair,
                pair_columns,
                fitted.scores,
                fitted.weights.reshape(pair.n_control, -1) * np.ones(len(block.cells)),
                fitted.figures,
                capped=fitted.figures.folds is not None,
            )
            for comparison, pair, pair_columns, fitted in zip(
                block.comparisons, block.pairs, columns, fit.comparisons, strict=True
            )
        ]
        estimates = self.inference.complete(
            _analytic(block, fit), fit.refit, sum(map(len, block.groups))
        )
        fitted = figures.fitted_block(block, estimates, reports, Figures())
        # Neither a learner nor the weighing of several control cohorts shows in those weights.
        weighed = len({comparison.role.source for comparison in block.comparisons}) > 2
        learnt = fitted.figures.folds is not None
        return replace(fitted, control_weights=None) if weighed or learnt else fitted

    def _fit_pairs(
        self, block: Block, columns: list[Columns], messages: list[str]
    ) -> list[PairFit]:
        options = self.options
        if isinstance(block, GrowthBlock):
            return [fit_growth(block, columns[0], options.method)]
        learnt = options.method == "dml" and any(
            len(pair_columns.learnable) for pair_columns in columns
        )
        folds = dml_folds(block, options) if learnt else []
        return [
            fit_dml(pair, pair_columns, folds[number], options, messages)
            if learnt and len(pair_columns.learnable)
            else fit_parametric(pair, pair_columns, options.method)
            for number, (pair, pair_columns) in enumerate(zip(block.pairs, columns, strict=True))
        ]


def _add_signed(block: Block, fits: list[PairFit]) -> _CellsFit:
    """The signs sum to one, so the target's own mean is counted once."""
    signed = list(zip(_efficient_signs(block, fits), fits, strict=True))
    influence = [sign * fit.influence[: -len(block.target)] for sign, fit in signed]
    influence.append(np.sum([s * fit.influence[-len(block.target) :] for s, fit in signed], axis=0))
    if len({comparison.role.source for comparison in block.comparisons}) > 2:
        # The weights were estimated, and R's triplediff allows for that with n/(n - 1).
        clusters = count_distinct(np.concatenate([group.clusters for group in block.groups]))
        influence = [term * np.sqrt(clusters / (clusters - 1)) for term in influence]

    def refit(batch: Floats) -> Floats:
        return np.sum([sign * fit.refit(batch) for sign, fit in signed if fit.refit], axis=0)

    return _CellsFit(
        np.sum([sign * fit.values for sign, fit in signed], axis=0),
        influence,
        [_ComparisonFit(fit.weights, fit.scores, fit.figures) for fit in fits],
        refit,
    )


def _efficient_signs(block: Block, fits: list[PairFit]) -> Floats:
    """Comparisons × cells. Estimates against several control cohorts get weights V⁻¹1/1'V⁻¹1.

    With too few clusters to estimate V they keep their weights by size.
    """
    roles = [comparison.role for comparison in block.comparisons]
    sources = list(dict.fromkeys(role.source for role in roles if role.source is not None))
    signs = np.outer([np.sign(role.sign) for role in roles], np.ones(len(block.cells)))
    if len(sources) == 1:
        return signs
    controls = [group for role, group in block.comparisons if role.source is not None]
    if min(group.cluster_count for group in controls) < _CLUSTERS_FOR_PRECISION:
        return np.outer([role.sign for role in roles], np.ones(len(block.cells)))
    used = np.array([[role.source in (None, source) for source in sources] for role in roles])
    terms = [
        by_cluster(pair.clusters, sign * fit.influence).values
        for pair, sign, fit in zip(block.pairs, signs, fits, strict=True)
    ]
    clusters = [np.unique(pair.clusters) for pair in block.pairs]
    for cell in range(len(block.cells)):
        spread = [np.outer(term[:, cell], uses) for term, uses in zip(terms, used, strict=True)]
        influence = by_cluster(np.concatenate(clusters), np.concatenate(spread)).values
        weights = np.linalg.pinv(influence.T @ influence, hermitian=True).sum(axis=1)
        signs[:, cell] *= used @ (
            weights / weights.sum() if weights.any() else [1 / len(sources)] * len(sources)
        )
    return signs


def _fit_pooled(block: Block, columns: list[Columns], method: str) -> _CellsFit:
    sample = PooledSample(block, method)
    point = sample.fit(sample.weights[None])
    if not point.converged and sample.method == "dr_improved":
        raise NotEstimable(NO_MATCH)
    terms, weights = sample.influence(point)
    comparisons = []
    for rows, pair, pair_columns in zip(sample.rows, block.pairs, columns, strict=False):
        scores = np.append(point.scores[0, rows], point.scores[0, sample.rows[-1]])
        excluded = (
            None if method == "or" else count_excluded(pair, scores) * ~sample.treated[rows.start]
        )
        scores = logit_scores(pair, pair_columns.standardised) if sample.method == "or" else scores
        of_comparison = Figures(converged=point.converged, controls_excluded=excluded)
        comparisons.append(_ComparisonFit(weights[rows], scores, of_comparison))

    def refit(batch: Floats) -> Floats:
        return sample.fit(batch[:, sample.clusters] * sample.weights, point.propensity).values[
            :, None
        ]

    return _CellsFit(point.values, [terms[rows, None] for rows in sample.rows], comparisons, refit)


def _analytic(block: Block, fit: _CellsFit) -> Estimates:
    weights = [
        *(np.abs(comparison.weights) for comparison in fit.comparisons),
        block.target.weights,
    ]
    influences = []
    parts = []
    for group, term, group_weights in zip(block.groups, fit.influence, weights, strict=True):
        influences.append(by_cluster(group.clusters, term))
        dof = satterthwaite_dof(by_cluster(group.clusters, group_weights).values ** 2)
        parts.append(VariancePart(influences[-1].squares(), np.full(len(block.cells), dof)))
    return Estimates(
        cells=block.cells,
        values=fit.values,
        parts=[parts[-1], *parts[:-1]],
        normal=add_up(influences),
    )
