"""Robust inference: write each estimate as Σ cᵢyᵢ, and hand it to the variance rule."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from didbayes.arrays import Floats, Ints, ratio
from didbayes.cells.block import Pair
from didbayes.estimators.bayes.contribution import Terms
from didbayes.estimators.bayes.counterfactual import Counterfactual
from didbayes.estimators.bayes.imbalance import imbalance_variance
from didbayes.estimators.bayes.inference import Answers, BayesInference, FittedBlock
from didbayes.estimators.bayes.linear import LinearEstimates, as_linear, stack_rows
from didbayes.estimators.shared.records import Figures
from didbayes.joint.distribution import Joint
from didbayes.joint.estimates import Estimates, pooled_part
from didbayes.joint.factors import Factor, FactorDistribution
from didbayes.joint.inference import Layout
from didbayes.joint.influence import ErrorTerms, Influence
from didbayes.variance.borrowing import Source
from didbayes.variance.moments import Moments
from didbayes.variance.pooling import Pooled, student_tails
from didbayes.variance.rule import Variance, estimate_variances
from didbayes.variance.runs import Runs
from didbayes.variance.totals import Totals
from didbayes.variance.working import WorkingModel, fit_working_models, skewness_of


@dataclass(frozen=True, kw_only=True)
class RobustEstimates(Estimates):
    """The treated clusters' variance is settled only when all the cohorts are in."""

    variance: Variance

    def with_variance(self, variance: Variance) -> "RobustEstimates":
        return replace(self, variance=variance, parts=variance.totals.parts())


class RobustInference(BayesInference):
    """Counts each source of variance once."""

    name = label = "robust"
    borrows_noise = flat_level = holds_out = knows_clusters = True
    kernel = "matern32"
    few_treated = (
        "Such an interval assumes that a treated {noun} is as noisy as a control one of its size "
        "and past."
    )

    def shares(self, pair: Pair, folds: Ints) -> Floats:
        mass = (pair.weights * pair.treated)[:, None] * pair.estimands
        return ratio(mass, mass.sum(axis=0))

    def riesz(self, pair: Pair, shares: Floats, odds: Floats, members: Ints, train: Ints) -> Floats:
        """It sums to zero in each fold."""
        tilted = (pair.weights[members] * odds * ~pair.treated[members])[:, None] * pair.estimands[
            members
        ]
        return shares[members] - tilted * ratio(shares[members].sum(axis=0), tilted.sum(axis=0))

    def terms(self, fit: Counterfactual, position: int) -> Terms:
        values, weights, _ = fit.estimate
        imbalance = np.zeros_like(values)
        for estimand in np.flatnonzero(fit.weighting.shares.any(axis=0)).tolist():
            imbalance[estimand] = imbalance_variance(fit, estimand)
        return Terms(
            values, weights, fit.pilot_shift, fit.held_out.residuals, fit.pilot_mean, imbalance
        )

    def answer(self, parts: list[FittedBlock]) -> list[Answers]:
        """Blocks of one shape share the work of the variance rule."""
        linear = [as_linear(*part) for part in parts]
        alike: dict[Hashable, list[int]] = {}
        for number, one in enumerate(linear):
            block = one.block
            # Moments keep their block's own working covariance.
            is_split = block.target.variation is not None
            shape = (len(block.cells), len(block.comparisons), one.coefficients.shape[2])
            key = number if is_split else (shape, block.target.levels is None)
            alike.setdefault(key, []).append(number)
        answers: dict[int, Answers] = {}
        for numbers in alike.values():
            answers.update(
                zip(numbers, _answer_together([linear[k] for k in numbers]), strict=True)
            )
        return [answers[number] for number in range(len(parts))]

    def join(self, layout: Layout) -> Joint:
        pooled, dof, stretch = _pool(layout)
        factors = pooled.factors(layout.placed_sizes(), stretch)
        find = partial(_influence, layout)
        return self._student(layout.centre(), factors, find, dof, stretch)

    def errors_of_means(self, layout: Layout) -> Joint:
        pooled, dof, stretch = _pool(layout)
        factors = pooled.factors_of_means(layout.placed_sizes(), layout.means, stretch)
        find = partial(_influence_of_means, layout)
        return self._student(np.zeros(layout.mean_count), factors, find, dof, stretch)

    def _student(
        self,
        estimates: Floats,
        factors: list[Factor],
        find: Callable[[], ErrorTerms],
        dof: float,
        stretch: float,
    ) -> Joint:
        terms = Influence.of(find, len(estimates), dof).after(np.full(len(estimates), stretch))
        return FactorDistribution(estimates, factors, self.draws, self.seed, dof, influence=terms)


def _answer_together(linear: list[LinearEstimates]) -> list[Answers]:
    rows = stack_rows(linear)
    models = fit_working_models(rows, np.array([one.block.forecasts for one in linear]))
    variances = estimate_variances(rows, models, np.array([one.imbalance[:1] for one in linear]))
    scales = [model.scale.values for model in models]
    skewness = skewness_of(np.concatenate(scales), Runs.of_lengths(list(map(len, scales))))
    totals = Totals.side_by_side(variance.totals for variance in variances)
    treated, controls = totals.parts()
    dof = pooled_part([treated, controls]).dof
    runs = Runs.of_lengths([len(one.block.cells) for one in linear])
    answers = []
    for number, (one, run) in enumerate(zip(linear, runs.slices, strict=True)):
        estimates = RobustEstimates(
            cells=one.block.cells,
            values=one.values[0],
            parts=[treated.only(run), controls.only(run)],
            variance=variances[number],
        )
        figures = Figures(noise_skewness=skewness[number], degrees_of_freedom=dof[run])
        answers.append(Answers(estimates, figures, _moments(one, models[number])))
    return answers


def _moments(linear: LinearEstimates, model: WorkingModel) -> Moments | None:
    target = linear.block.target
    if target.variation is None:
        return None
    return Moments(
        cells=linear.block.cells,
        units=target.units,
        values=target.variation,
        clusters=target.clusters,
        shares=linear.shares,
        unit_effects=linear.residuals[-1],
        means=linear.values[1:],
        imbalance=linear.imbalance[1:],
        rows=stack_rows([linear], by_function=True),
        model=model,
    )


def _influence(layout: Layout) -> ErrorTerms:
    return _pool(layout)[0].influence(layout.placed_sizes())


def _influence_of_means(layout: Layout) -> ErrorTerms:
    return _pool(layout)[0].influence_of_means(layout.means)


def _pool(layout: Layout) -> tuple[Pooled, float, float]:
    """The blocks' variances together, and the Student tails of the overall effect."""
    cohorts = layout.cohort_index
    sources = []
    for block in layout.blocks:
        assert isinstance(block, RobustEstimates)
        cohort = cohorts[block.cells]
        kinds = layout.noise_kinds[block.cells]
        pool = int(layout.pools[block.cells[0]])
        sources.append(Source(block.cells, block.variance, int(cohort[0]), cohort, kinds, pool))
    pooled = Pooled(sources)
    overall = layout.centre()[len(cohorts) :][layout.size_index] * layout.post
    return pooled, *student_tails(pooled.dof(overall[:, None]).item())
