"""The Bayesian estimator: a process for each comparison, corrected by the target's odds."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from didbayes.arrays import Floats, ratio
from didbayes.cells.block import Block, Pair
from didbayes.cells.group_effects import with_clusters_as_levels, without_group_effects
from didbayes.cells.plan import Plan
from didbayes.data.dataset import Dataset
from didbayes.estimators.bayes import checks
from didbayes.estimators.bayes.cluster_noise import LevelKept, clusters_to_leave_out
from didbayes.estimators.bayes.counterfactual import Counterfactual, cross_fit
from didbayes.estimators.bayes.growth import Growth
from didbayes.estimators.bayes.history import given_history
from didbayes.estimators.bayes.inference import BayesInference
from didbayes.estimators.bayes.odds import logit_inputs
from didbayes.estimators.bayes.outcome_model import fit_outcome_model
from didbayes.estimators.bayes.paper import ModelInference
from didbayes.estimators.bayes.robust import RobustInference
from didbayes.estimators.bayes.sharing import SharedKernel, SharedProcess
from didbayes.estimators.bayes.weighting import Weighting, make_weighting
from didbayes.estimators.shared import figures
from didbayes.estimators.shared.checks import check_plan
from didbayes.estimators.shared.columns import Columns, sort_columns
from didbayes.estimators.shared.folds import assign_folds, fold_obstacle
from didbayes.estimators.shared.options import BayesOptions
from didbayes.estimators.shared.past_fit import with_past_fit
from didbayes.estimators.shared.propensity import learner_for
from didbayes.estimators.shared.records import BlockFit, CohortFit, Figures
from didbayes.gp.families import FAMILIES
from didbayes.gp.model import HeldOut, Regression
from didbayes.gp.regression import GaussianRegression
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
        gp, cells = self.options.gp, sum(len(own.cells) for own in plan.all_memberships())
        if gp.pooling == "cell" or cells == 1 or plan.spec.trends == "synthetic":
            return self
        clustered = self.inference.knows_clusters
        shared = SharedProcess(plan, gp, self.lengthscales, self._as_searched, clustered=clustered)
        return replace(self, shared=shared)

    def fit_cohort(self, blocks: Iterable[Block]) -> CohortFit:
        fits, messages = [], list[str]()
        for block in blocks:
            if block.trimmed and (reason := self._obstacle_after_trimming(block)):
                fits.append(figures.skipped_block(block, reason))
            elif block.target.bases is not None:
                growth = Growth(
                    block, self._pilot(Growth(block).block) if self.lengthscales.size else None
                )
                fits += map(
                    growth.in_levels, self._fit_block(self._centred(growth.block), messages)
                )
            elif block.target.history is not None:
                (fit,) = self._fit_block(self._centred(given_history(block)), messages)
                fits.append(with_past_fit(fit, block))
            else:
                fits += self._fit_block(self._centred(block), messages)
        return CohortFit(fits, messages)

    def _as_searched(self, block: Block) -> Block:
        return self._centred(block if block.target.bases is None else Growth(block).block)

    def _pilot(self, block: Block) -> Floats:
        """The process's mean at each row, with no correction and no variance."""
        columns, means = sort_columns(block.pairs[0]), np.empty(block.pairs[0].outcomes.shape)
        for part, (kernel,) in self._divide(block, [columns]):
            model = self._outcome_model(part.pairs[0], columns, kernel, unfolded=True)
            means[:, block.cells.searchsorted(part.cells)] = model.posterior(
                np.arange(len(means))
            ).mean
        return means

    def _outcome_model(
        self, pair: Pair, columns: Columns, kernel: SharedKernel | None, *, unfolded: bool
    ) -> Regression:
        return fit_outcome_model(
            pair,
            columns,
            self.options.gp,
            self.lengthscales,
            flat_level=self.inference.flat_level,
            clustered=self.inference.knows_clusters,
            unfolded=unfolded,
            family=self.options.family,
            shared=kernel,
        )

    def _centred(self, block: Block) -> Block:
        """Without the levels that its groups share."""
        robust = self.inference.knows_clusters
        if robust and block.target.covariates.size and len(block.comparisons) > 1:
            block = with_clusters_as_levels(block)
        return without_group_effects(block, with_target=robust)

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
        if block.target.features is not None:
            return iter([(block, [None])])
        cells = np.arange(len(block.cells))[:, None]
        return ((block.only(cell), [None] * len(columns)) for cell in cells)

    def _weigh(self, block: Block, columns: list[Columns], messages: list[str]) -> list[Weighting]:
        options = self.options
        learns = [len(own.learnable) > 0 or block.target.features is not None for own in columns]
        corrected = options.method == "dr" and any(learns)
        # Only the process can leave out one cluster at a time without refitting.
        by_cluster = self.inference.holds_out and options.folds == "auto" and options.pilot == "gp"
        folds = assign_folds(block, 1 if by_cluster else options.folds, options.seed)
        return [
            make_weighting(
                pair,
                labels * corrected,
                learner_for(
                    pair,
                    options.propensity,
                    logit_inputs(pair, own.standardised),
                    options.seed,
                    messages,
                ),
                self.inference,
                options.gp.adjustment if corrected and has_inputs else None,
                by_cluster=by_cluster,
            )
            for pair, own, labels, has_inputs in zip(
                block.pairs, columns, folds, learns, strict=True
            )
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
        model = self._outcome_model(pair, columns, kernel, unfolded=len(weighting.folds) == 1)
        pilot = learner_for(pair, options.pilot, columns.inputs, options.seed, messages)
        clusters = clusters_to_leave_out(pair.clusters[pair.controls])
        held_out: HeldOut = model.held_out(clusters)
        if isinstance(model, GaussianRegression) and model.flat_level:
            held_out = LevelKept(held_out, model.row_noise, clusters)
        sign = block.comparisons[number].role.sign
        return cross_fit(pair, sign, weighting, model, held_out, pilot)

    def _record(self, block: Block, fits: list[Counterfactual], columns: list[Columns]) -> BlockFit:
        estimates, own_figures, moments = self.inference.answer(block, fits)
        shift = -np.sum([fit.sign * fit.pilot_shift[0] for fit in fits], axis=0)
        overall = replace(
            own_figures,
            degrees_of_freedom=pooled_part(estimates.parts).dof,
            pilot_shift=None if self.options.pilot == "gp" else shift,
        )
        reports = [
            self._report(comparison.role.name, fit, own)
            for comparison, fit, own in zip(block.comparisons, fits, columns, strict=True)
        ]
        lengthscales, first = np.full(len(self.lengthscales), np.nan), columns[0]
        found = fits[0].model.description.lengthscales[: len(first.scales)]
        lengthscales[first.learnable] = found * first.scales
        fitted = figures.fitted_block(block, estimates, reports, overall, lengthscales)
        weights = fitted.control_weights if self.options.pilot == "gp" else None
        return replace(fitted, moments=moments, control_weights=weights)

    def _report(self, name: str, fit: Counterfactual, columns: Columns) -> figures.PairReport:
        pair, fitted = fit.pair, fit.model.description
        has_covariates, dispersion = len(fitted.lengthscales) > 0, None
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
        weights = fit.estimate.weights[0]
        return figures.report_pair(name, pair, columns, scores, weights, own, capped=capped)
