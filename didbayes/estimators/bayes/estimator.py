"""The Bayesian estimator: a process for each comparison, corrected by the target's odds."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from didbayes.arrays import Floats, ratio
from didbayes.cells.block import Block
from didbayes.cells.plan import Plan
from didbayes.data.dataset import Dataset
from didbayes.estimators.bayes import checks
from didbayes.estimators.bayes.cross_fit import Counterfactual, Standing, cross_fit
from didbayes.estimators.bayes.inference import BayesInference
from didbayes.estimators.bayes.outcome_model import fit_outcome_model
from didbayes.estimators.bayes.paper import ModelInference
from didbayes.estimators.bayes.questions import keep_unit_effects
from didbayes.estimators.bayes.robust import RobustInference
from didbayes.estimators.bayes.shared_clusters import with_target
from didbayes.estimators.bayes.sharing import SharedKernel, SharedProcess
from didbayes.estimators.bayes.weighting import Weighting, make_weighting
from didbayes.estimators.shared import figures
from didbayes.estimators.shared.checks import check_plan
from didbayes.estimators.shared.columns import Columns, sort_columns
from didbayes.estimators.shared.folds import assign_folds, fold_obstacle
from didbayes.estimators.shared.options import BayesOptions
from didbayes.estimators.shared.propensity import learner_for
from didbayes.estimators.shared.records import BlockFit, CohortFit, Figures
from didbayes.gp.families import FAMILIES
from didbayes.joint.estimates import pooled_part

_INFERENCE = {kind.name: kind for kind in (RobustInference, ModelInference)}


@dataclass(frozen=True)
class BayesEstimator:
    """`lengthscales` has the user's value, or NaN, for each design column."""

    options: BayesOptions
    inference: BayesInference
    lengthscales: Floats
    shared: SharedProcess | None = None

    @classmethod
    def for_data(cls, options: BayesOptions, data: Dataset) -> "BayesEstimator":
        inference = _INFERENCE[options.inference](options.draws, options.seed)
        if options.gp.kernel is None and options.gp.lengthscales is None:
            options = replace(options, gp=replace(options.gp, kernel=inference.kernel))
        return cls(options, inference, checks.fixed_lengthscales(data, options.gp))

    def check(self, plan: Plan) -> None:
        check_plan(plan, self.options)
        checks.check_process(plan, self.options)

    def prepared(self, plan: Plan) -> "BayesEstimator":
        gp = self.options.gp
        if gp.pooling == "cell" or sum(len(own.cells) for own in plan.all_lineups()) == 1:
            return self
        return replace(self, shared=SharedProcess(plan, gp, self.lengthscales))

    def fit_cohort(self, blocks: Iterable[Block]) -> CohortFit:
        fits, messages = [], list[str]()
        for block in blocks:
            if block.trimmed and (reason := self._obstacle_after_trimming(block)):
                fits.append(figures.skipped_block(block, reason))
            else:
                fits += self._fit_block(block, messages)
        return CohortFit(fits, messages)

    def _obstacle_after_trimming(self, block: Block) -> str | None:
        options = self.options
        if reason := fold_obstacle(block, options.folds, options.seed):
            return f"after trimming, {reason}"
        if options.family != "gaussian" and block.pairs[0].flat_controls[0]:
            return "after trimming, all the controls have one outcome"
        return None

    def _fit_block(self, block: Block, messages: list[str]) -> list[BlockFit]:
        columns = [sort_columns(pair) for pair in block.pairs]
        weightings, results = self._weigh(block, columns, messages), []
        for part, kernels in self._divide(block, columns):
            fits = [
                self._counterfactual(part, number, *own, messages)
                for number, own in enumerate(zip(columns, weightings, kernels, strict=True))
            ]
            results.append(self._record(part, fits, columns))
        return results

    def _divide(
        self, block: Block, columns: list[Columns]
    ) -> Iterator[tuple[Block, Sequence[SharedKernel | None]]]:
        """Parts of the block, with each comparison's kernel. Given None, it runs its own search."""
        if self.shared is not None:
            return self.shared.divide(block, columns)
        cells = np.arange(len(block.cells))[:, None]
        return ((block.only(cell), [None] * len(columns)) for cell in cells)

    def _weigh(self, block: Block, columns: list[Columns], messages: list[str]) -> list[Weighting]:
        options = self.options
        corrected = options.method == "dr" and any(len(own.learnable) for own in columns)
        # Only the process can leave out one cluster at a time without refitting.
        by_cluster = self.inference.holds_out and options.folds == "auto" and options.pilot == "gp"
        folds = assign_folds(block, 1 if by_cluster else options.folds, options.seed)
        return [
            make_weighting(
                pair,
                labels * corrected,
                learner_for(pair, options.propensity, own.standardised, options.seed, messages),
                self.inference,
                options.gp.adjustment if corrected and len(own.learnable) else None,
                by_cluster=by_cluster,
            )
            for pair, own, labels in zip(block.pairs, columns, folds, strict=True)
        ]

    def _counterfactual(
        self,
        block: Block,
        number: int,
        columns: Columns,
        weighting: Weighting,
        kernel: SharedKernel | None,
        messages: list[str],
    ) -> Counterfactual:
        options, pair = self.options, block.pairs[number]
        model = fit_outcome_model(
            pair,
            columns,
            options.gp,
            self.lengthscales,
            flat_level=self.inference.flat_level,
            family=options.family,
            shared=kernel,
        )
        pilot = learner_for(pair, options.pilot, columns.inputs, options.seed, messages)
        sharing = with_target(block)
        # A level holds its cluster's fixed effect, which no other cluster can predict.
        left_out = np.arange(pair.n_control) if any(sharing) else pair.clusters[pair.controls]
        standing = Standing(block.comparisons[number].role, sharing[number])
        return cross_fit(pair, standing, weighting, model, model.held_out(left_out), pilot)

    def _record(self, block: Block, fits: list[Counterfactual], columns: list[Columns]) -> BlockFit:
        # The other questions about a `variation` are pooled over cells later.
        questions = range(block.target.questions.shape[1] if block.target.variation is None else 1)
        estimates = [self.inference.estimates(block.cells, fits, q) for q in questions]
        shift = -np.sum([fit.sign * fit.pilot_shift[0] for fit in fits], axis=0)
        overall = replace(
            self.inference.figures(fits, estimates[0]),
            degrees_of_freedom=pooled_part(estimates[0].parts).dof,
            pilot_shift=None if self.options.pilot == "gp" else shift,
        )
        reports = [
            self._report(comparison.role.name, fit, own)
            for comparison, fit, own in zip(block.comparisons, fits, columns, strict=True)
        ]
        lengthscales, first = np.full(len(self.lengthscales), np.nan), columns[0]
        lengthscales[first.learnable] = fits[0].model.description.lengthscales * first.scales
        fitted = figures.fitted_block(block, estimates, reports, overall, lengthscales)
        if block.target.variation is None:
            return fitted
        return replace(fitted, unit_effects=keep_unit_effects(block, fits, self.inference))

    def _report(self, name: str, fit: Counterfactual, columns: Columns) -> figures.PairReport:
        pair, fitted, has_covariates = fit.pair, fit.model.description, len(columns.learnable) > 0
        dispersion = None
        if self.options.family != "gaussian":
            means = pair.outcomes[pair.controls] - fit.held_out.residuals
            variances = FAMILIES[self.options.family].variance(means)
            dispersion = ratio((fit.held_out.residuals**2).sum(axis=0), variances.sum(axis=0))
        own = Figures(
            folds=len(fit.folds),
            held_out_r2=figures.explained_share(pair, fit.held_out.residuals),
            solver=fitted.solver if has_covariates else "none",
            rank=fitted.rank * has_covariates,
            rank_limited=fitted.rank_limited,
            converged=fitted.converged,
            evaluations=fitted.evaluations,
            dispersion=dispersion,
            mean=fitted.mean,
            signal_sd=fitted.signal_sd * has_covariates,
            noise_sd=fitted.noise_sd,
        )
        scores, capped = fit.weighting.scores, fit.weighting.folds[0].riesz is not None
        weights = fit.control_weights(0)
        return figures.report_pair(name, pair, columns, scores, weights, own, capped=capped)
