"""The Bayesian estimator: a process for each comparison, corrected by the target's odds."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from didbayes.arrays import Floats, Ints
from didbayes.cells.block import SMALL_VALUES, Block, Pair
from didbayes.cells.group_effects import with_clusters_as_levels, without_group_effects
from didbayes.cells.plan import Plan
from didbayes.data.dataset import Dataset
from didbayes.estimators.bayes import checks
from didbayes.estimators.bayes.cluster_noise import LevelKept, clusters_to_leave_out
from didbayes.estimators.bayes.comparisons import Piece, fit_comparisons
from didbayes.estimators.bayes.contribution import Contribution, Terms, signed
from didbayes.estimators.bayes.counterfactual import Counterfactual, cross_fit
from didbayes.estimators.bayes.inference import Answers, BayesInference, FittedBlock
from didbayes.estimators.bayes.mean import Mean, compare_means
from didbayes.estimators.bayes.odds import logit_inputs
from didbayes.estimators.bayes.outcome_model import fit_outcome_model
from didbayes.estimators.bayes.paper import ModelInference
from didbayes.estimators.bayes.process_figures import describe_process
from didbayes.estimators.bayes.reductions.base import Reduction
from didbayes.estimators.bayes.robust import RobustInference
from didbayes.estimators.bayes.sharing import SharedKernel, SharedProcess
from didbayes.estimators.bayes.weighting import Weighting, make_weighting
from didbayes.estimators.learners import Learner
from didbayes.estimators.shared import figures
from didbayes.estimators.shared.checks import check_plan
from didbayes.estimators.shared.columns import Columns, sort_columns
from didbayes.estimators.shared.folds import assign_folds, fold_obstacle
from didbayes.estimators.shared.options import BayesOptions
from didbayes.estimators.shared.propensity import learner_for
from didbayes.estimators.shared.records import BlockFit, CohortFit, Figures
from didbayes.gp.model import HeldOut, Regression
from didbayes.gp.regression import GaussianRegression

_INFERENCE = {kind.name: kind for kind in (RobustInference, ModelInference)}


@dataclass(frozen=True)
class BayesEstimator:
    """`lengthscales` has the user's value, or NaN, for each design column."""

    options: BayesOptions
    inference: BayesInference
    lengthscales: Floats
    reduction: type[Reduction] = Reduction
    shared: SharedProcess | None = None
    diagnoses: bool = True

    @classmethod
    def for_data(
        cls, options: BayesOptions, data: Dataset, reduction: type[Reduction]
    ) -> "BayesEstimator":
        inference = _INFERENCE[options.inference](options.draws, options.seed)
        if options.gp.kernel is None and options.gp.lengthscales is None:
            options = replace(options, gp=replace(options.gp, kernel=inference.kernel))
        return cls(options, inference, checks.fixed_lengthscales(data, options.gp), reduction)

    def with_seed_of_draws(self, seed: int) -> "BayesEstimator":
        return replace(self, inference=replace(self.inference, seed=seed))

    def without_diagnostics(self) -> "BayesEstimator":
        return replace(self, diagnoses=False)

    def check(self, plan: Plan) -> None:
        check_plan(plan, self.options)
        checks.check_process(plan, self.options)

    def prepared(self, plan: Plan) -> "BayesEstimator":
        gp = self.options.gp
        cells = sum(len(membership.cells) for membership in plan.all_memberships())
        shares_kernel = not (self.reduction.adds_features or self._compares_means)
        if gp.pooling == "cell" or cells == 1 or not shares_kernel:
            return self
        clustered = self.inference.knows_clusters
        shared = SharedProcess(plan, gp, self.lengthscales, self._as_searched, clustered=clustered)
        return replace(self, shared=shared)

    def fit_cohort(self, blocks: Iterable[Block]) -> CohortFit:
        fits = list[BlockFit]()
        reduced = list[Block]()
        messages = list[str]()
        reductions: dict[int, Reduction] = {}  # By cell. Each is freed when its last cell is done.
        for block in blocks:
            if block.trimmed and (reason := self._obstacle_after_trimming(block)):
                fits.append(figures.skipped_block(block, reason))
                continue
            has_inputs = self.lengthscales.size > 0 or block.target.levels is not None
            reduction = self.reduction(block, self._pilot if has_inputs else None)
            reductions |= dict.fromkeys(block.cells.tolist(), reduction)
            reduced.append(self._centred(reduction.block))
        for parts in _in_batches(self._contributions(reduced, messages)):
            for (part, contributions), answer in zip(
                parts, self.inference.answer(parts), strict=True
            ):
                for cell in part.cells.tolist():
                    reduction = reductions.pop(cell)
                fits.append(reduction.restore(self._record(part, contributions, answer)))
            parts.clear()  # Before the next are fitted.
        return CohortFit(fits, messages)

    def _contributions(self, blocks: list[Block], messages: list[str]) -> Iterator[FittedBlock]:
        """Each block is freed once it is done."""
        if self._compares_means:
            for block in (blocks.pop(0) for _ in range(len(blocks))):
                yield block, compare_means(block, diagnoses=self.diagnoses)
        else:
            yield from fit_comparisons(
                blocks, self._folds, partial(self._fit_pair, messages=messages)
            )

    @property
    def _level_is_a_mean(self) -> bool:
        """Whether the process, where it has no inputs, comes down to a weighted mean."""
        gp = self.options.gp
        is_free = gp.mean is None and gp.signal_sd is None and gp.noise_sd is None
        return is_free and self.inference.flat_level and self.options.family == "gaussian"

    @property
    def _compares_means(self) -> bool:
        has_inputs = self.lengthscales.size > 0 or self.reduction.adds_features
        return self._level_is_a_mean and not has_inputs

    def _as_searched(self, block: Block) -> Block:
        return self._centred(self.reduction(block).block)

    def _pilot(self, block: Block) -> Floats:
        """The process's mean at each row, plus any fixed effects, with no correction."""
        centred = without_group_effects(block, with_target=False)
        pair = centred.pair(0)
        columns = sort_columns(pair)
        means = np.empty(pair.outcomes.shape)
        for cells, kernel in self._divide(pair, columns):
            model = self._outcome_model(pair.only(cells), columns, kernel)
            means[:, cells] = model.posterior(np.arange(len(means))).mean
        return means if centred is block else means + block.pair(0).outcomes - pair.outcomes

    def _outcome_model(
        self, pair: Pair, columns: Columns, kernel: SharedKernel | None
    ) -> Regression:
        return fit_outcome_model(
            pair,
            columns,
            self.options.gp,
            self.lengthscales,
            flat_level=self.inference.flat_level,
            clustered=self.inference.knows_clusters,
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

    @property
    def _by_cluster(self) -> bool:
        """Only the process can leave out one cluster at a time without refitting."""
        options = self.options
        return self.inference.holds_out and options.folds == "auto" and options.pilot == "gp"

    def _folds(self, block: Block) -> list[Ints]:
        options = self.options
        if self._by_cluster:
            return assign_folds(block, 1, options.seed)
        learns = any(_learns(pair, sort_columns(pair)) for pair in block.pairs)
        folds = assign_folds(block, options.folds, options.seed)
        return [labels * (options.method == "dr" and learns) for labels in folds]

    def _fit_pair(
        self, block: Block, position: int, pair: Pair, folds: Ints, messages: list[str]
    ) -> list[Piece]:
        options = self.options
        columns = sort_columns(pair)
        inputs = logit_inputs(pair, columns.standardised)
        weighting = make_weighting(
            pair,
            folds,
            learner_for(pair, options.propensity, inputs, options.seed, messages),
            self.inference,
            options.gp.adjustment if options.method == "dr" and _learns(pair, columns) else None,
            by_cluster=self._by_cluster,
        )
        name = block.comparisons[position].role.name
        shares = weighting.shares[pair.target]

        def contribution(
            part: Pair, terms: Terms, of_model: Figures | None, found: Floats
        ) -> Contribution:
            lengthscales = np.full(len(self.lengthscales), np.nan)
            lengthscales[columns.learnable] = found[: len(columns.scales)] * columns.scales
            capped = weighting.folds[0].riesz is not None
            report = of_model and figures.report_pair(
                name, part, columns, weighting.scores, terms.weights[0], of_model, capped=capped
            )
            return Contribution(terms, shares, folds[pair.target], report, lengthscales)

        if self._level_is_a_mean and len(weighting.folds) == 1 and not _learns(pair, columns):
            mean = Mean.of(pair.outcomes[pair.controls], pair.control_weights, pair.resolution)
            of_model = mean.figures() if self.diagnoses else None
            whole = contribution(pair, mean.terms(shares), of_model, np.zeros(0))
            return [(cells, whole.only(cells)) for cells, _ in self._divide(pair, columns)]
        pilot = learner_for(pair, options.pilot, columns.inputs, options.seed, messages)

        def fit_process(cells: Ints, kernel: SharedKernel | None) -> Contribution:
            fit = self._counterfactual(pair.only(cells), columns, weighting, kernel, pilot)
            terms = self.inference.terms(fit, position)
            of_model = describe_process(fit, options.family) if self.diagnoses else None
            return contribution(fit.pair, terms, of_model, fit.model.description.lengthscales)

        return [(division[0], fit_process(*division)) for division in self._divide(pair, columns)]

    def _divide(self, pair: Pair, columns: Columns) -> Sequence[tuple[Ints, SharedKernel | None]]:
        """The cells that are fitted together, and their kernel. Given None, they search for one."""
        if self.shared is not None:
            return self.shared.divide(pair, columns)
        cells = np.arange(pair.outcomes.shape[1])
        return [
            (together, None) for together in (cells[:, None] if pair.features is None else [cells])
        ]

    def _counterfactual(
        self,
        pair: Pair,
        columns: Columns,
        weighting: Weighting,
        kernel: SharedKernel | None,
        pilot: Learner,
    ) -> Counterfactual:
        model = self._outcome_model(pair, columns, kernel)
        clusters = clusters_to_leave_out(pair.clusters[pair.controls])
        held_out: HeldOut = model.held_out(clusters)
        if isinstance(model, GaussianRegression) and model.flat_level:
            held_out = LevelKept(held_out, model.row_noise, clusters)
        return cross_fit(pair, weighting, model, held_out, pilot)

    def _record(self, block: Block, fits: list[Contribution], answer: Answers) -> BlockFit:
        estimates, of_inference, moments = answer
        reports = [fit.report for fit in fits if fit.report is not None]
        if not reports:
            return replace(figures.bare_block(block, estimates), moments=moments)
        fitted = figures.fitted_block(block, estimates, reports, of_inference, fits[0].lengthscales)
        if self.options.pilot != "gp":
            shift = -signed(block, [fit.terms.pilot_shift[0] for fit in fits])
            with_shift = fitted.figures._replace(pilot_shift=shift)
            fitted = replace(fitted, figures=with_shift, control_weights=None)
        return fitted if moments is None else replace(fitted, moments=moments)


def _in_batches(parts: Iterable[FittedBlock]) -> Iterator[list[FittedBlock]]:
    batch = list[FittedBlock]()
    values = 0
    for part in parts:
        batch.append(part)
        values += sum(group.outcomes.size for group in part[0].groups)
        if values > SMALL_VALUES:
            yield batch
            batch, values = [], 0
    if batch:
        yield batch


def _learns(pair: Pair, columns: Columns) -> bool:
    return len(columns.learnable) > 0 or pair.features is not None
