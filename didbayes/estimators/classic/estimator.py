"""The classical estimator of cells: the signed sum of the target's estimates against each group."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from didbayes.arrays import Floats
from didbayes.cells.block import Block
from didbayes.cells.plan import Plan
from didbayes.data.dataset import Dataset
from didbayes.estimators.classic.dml import dml_folds, fit_dml
from didbayes.estimators.classic.inference import INFERENCE, ClassicInference
from didbayes.estimators.classic.linear import fit_parametric
from didbayes.estimators.classic.pair_fit import NotEstimable, PairFit
from didbayes.estimators.shared import figures
from didbayes.estimators.shared.checks import check_plan
from didbayes.estimators.shared.columns import sort_columns
from didbayes.estimators.shared.freedom import freedom_of
from didbayes.estimators.shared.options import ClassicOptions
from didbayes.estimators.shared.records import BlockFit, CohortFit, Figures
from didbayes.estimators.shared.trimming import trim_block
from didbayes.joint.estimates import Estimates, VariancePart, add_up, by_cluster


@dataclass(frozen=True)
class ClassicEstimator:
    """The parametric estimators, and double machine learning."""

    options: ClassicOptions
    inference: ClassicInference

    @classmethod
    def for_data(cls, options: ClassicOptions, data: Dataset) -> "ClassicEstimator":
        clusters = int(data.clusters.max()) + 1
        return cls(options, INFERENCE[options.inference](options.draws, options.seed, clusters))

    def check(self, plan: Plan) -> None:
        check_plan(plan, self.options)

    def prepared(self, plan: Plan) -> "ClassicEstimator":
        return self

    def fit_cohort(self, blocks: Iterable[Block]) -> CohortFit:
        options, fits, gone, messages = self.options, [], [], list[str]()
        for whole in blocks:
            block, units, reason = trim_block(
                whole,
                options.trim,
                options.score_model,
                options.seed,
                messages,
                unscaled=options.method == "dml",
            )
            gone.append(units)
            try:
                if reason is not None:
                    raise NotEstimable(reason)
                fits.append(self._fit_block(block, len(units), messages))
            except NotEstimable as error:
                fits.append(figures.skipped_block(block, str(error), len(units)))
        return CohortFit(fits, np.concatenate(gone), messages)

    def _fit_block(self, block: Block, trimmed: int, messages: list[str]) -> BlockFit:
        options, columns = self.options, [sort_columns(pair) for pair in block.pairs]
        learnt = options.method == "dml" and any(len(own.learnable) for own in columns)
        folds = dml_folds(block, options) if learnt else []
        fits, reports = [], []
        for number, (pair, own) in enumerate(zip(block.pairs, columns, strict=True)):
            if learnt and len(own.learnable):
                fit = fit_dml(pair, own, folds[number], options, messages)
            else:
                fit = fit_parametric(pair, own, options.method)
            fits.append(fit)
            name = block.comparisons[number].name
            by_cell = np.repeat(fit.weights[:, None], len(block.cells), axis=1)
            reports.append(
                figures.report_pair(
                    name, pair, own, fit.scores, by_cell, fit.figures, capped=learnt
                )
            )
        estimates = self._combine(block, fits)
        return figures.fitted_block(block, [estimates], reports, Figures(trimmed=trimmed))

    def _combine(self, block: Block, fits: list[PairFit]) -> Estimates:
        """The signs sum to one, so the target's own mean is counted once."""
        signs, ones = [c.sign for c in block.comparisons], np.ones(len(block.cells))
        signed = [sign * fit.influence for sign, fit in zip(signs, fits, strict=True)]
        terms = [own[pair.controls] for own, pair in zip(signed, block.pairs, strict=True)]
        terms.append(np.sum([own[-len(block.target) :] for own in signed], axis=0))
        weights = [*(np.abs(fit.weights) for fit in fits), block.target.weights]
        influences, parts = [], []
        for group, term, own in zip(block.groups, terms, weights, strict=True):
            influences.append(by_cluster(group.clusters, term))
            expected = by_cluster(group.clusters, own).values ** 2
            parts.append(VariancePart(influences[-1].squares(), ones * freedom_of(expected)))
        analytic = Estimates(
            cells=block.cells,
            values=np.sum(
                [sign * fit.values for sign, fit in zip(signs, fits, strict=True)], axis=0
            ),
            parts=[parts[-1], *parts[:-1]],
            normal=add_up(influences),
        )

        def refit(batch: Floats) -> Floats:
            each = (s * fit.refit(batch) for s, fit in zip(signs, fits, strict=True) if fit.refit)
            return np.sum(list(each), axis=0)

        return self.inference.complete(analytic, refit, sum(map(len, block.groups)))
