"""Robust inference: write each estimate as Σ cᵢyᵢ, and hand it to the variance rule."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from didbayes.arrays import Floats, Ints, ratio
from didbayes.cells.block import Block, Pair
from didbayes.cells.group_effects import GroupEffects
from didbayes.estimators.bayes.contribution import Contribution, Terms, effects, unit_effects
from didbayes.estimators.bayes.counterfactual import Counterfactual
from didbayes.estimators.bayes.imbalance import imbalance_variance
from didbayes.estimators.bayes.inference import Answers, BayesInference
from didbayes.estimators.shared.records import Figures
from didbayes.joint.distribution import Joint
from didbayes.joint.estimates import Estimates
from didbayes.joint.factors import Factor, FactorDistribution
from didbayes.joint.inference import Layout
from didbayes.joint.influence import ErrorTerms, Influence
from didbayes.variance.borrowing import Source
from didbayes.variance.moments import Moments
from didbayes.variance.pooling import Pooled, student_tails
from didbayes.variance.rows import Rows, centre_by_function
from didbayes.variance.rule import Variance, estimate_variance
from didbayes.variance.working import WorkingModel, skewness_of


@dataclass(frozen=True, kw_only=True)
class RobustEstimates(Estimates):
    """The treated clusters' variance is settled only when all the cohorts are in."""

    variance: Variance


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
        at_target = fit.pilot_mean[fit.pair.target].copy()
        return Terms(values, weights, fit.pilot_shift, fit.held_out.residuals, at_target, imbalance)

    def answer(self, block: Block, fits: list[Contribution]) -> Answers:
        values, coefficients = _estimates_and_coefficients(block, fits)
        pairs = zip(block.signs, fits, strict=True)
        imbalance: Floats = np.asarray(sum(sign**2 * fit.terms.variance for sign, fit in pairs))
        gaps = unit_effects(block, fits)
        residuals = [*(fit.terms.residuals for fit in fits), gaps]
        ones = [group.estimands[:, :1] for group in block.groups]
        rows = _rows(block, coefficients[:, :1], residuals, ones)
        model = WorkingModel.fit(rows, block.forecasts)
        variance = estimate_variance(rows, model, imbalance[:1])
        estimates = RobustEstimates(
            cells=block.cells, values=values[0], parts=variance.parts(), variance=variance
        )
        moments = None
        if block.target.variation is not None:
            bases = [group.estimands[:, 1:] for group in block.groups]
            # A group that serves every function whole has ones, which must sum to one too.
            bases = [basis / np.maximum(basis.sum(axis=1, keepdims=True), 1.0) for basis in bases]
            moments = Moments(
                cells=block.cells,
                units=block.target.units,
                values=block.target.variation,
                clusters=block.target.clusters,
                shares=fits[0].shares[:, 0],
                unit_effects=gaps,
                means=values[1:],
                imbalance=imbalance[1:],
                rows=_rows(
                    block, coefficients[:, 1:].mean(axis=2, keepdims=True), residuals, bases
                ),
                model=model,
            )
        return Answers(estimates, Figures(noise_skewness=skewness_of(model.scale.values)), moments)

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


def _estimates_and_coefficients(block: Block, fits: list[Contribution]) -> tuple[Floats, Floats]:
    """τ̂ (estimands × cells), and c (rows × estimands × cells) in the order of the groups."""
    values = effects(block, fits)
    shares = fits[0].shares
    on_controls = zip(block.signs, (fit.terms.weights for fit in fits), strict=True)
    parts = [
        *(-sign * weights.transpose(1, 0, 2) for sign, weights in on_controls),
        shares[..., None],
    ]
    width = max(part.shape[2] for part in parts)
    coefficients = np.concatenate(
        [np.broadcast_to(part, (*part.shape[:2], width)) for part in parts]
    )
    if block.target.levels is None:
        return values, coefficients
    change = GroupEffects(block, with_target=False, with_slopes=True).cancelling(coefficients)
    outcomes = np.concatenate([group.outcomes for group in block.groups])
    return values + np.einsum("ikm,im->km", change, outcomes), coefficients + change


def _rows(block: Block, coefficients: Floats, residuals: list[Floats], bases: list[Floats]) -> Rows:
    """Each group's residuals are centred on their weighted means, one for each function."""
    smoothers = []
    centred = []
    for weights, basis, values in zip(block.weights, bases, residuals, strict=True):
        smoother, deviations = centre_by_function(values, weights, basis)
        smoothers.append(smoother)
        centred.append(deviations)
    given = [
        weights if group.precision is None else weights / group.precision
        for weights, group in zip(block.weights, block.groups, strict=True)
    ]
    groups = np.repeat(np.arange(len(bases)), [len(basis) for basis in bases])
    units = np.concatenate([group.units for group in block.groups])
    halves = None
    if block.target.levels is not None and len(block.comparisons) == 1:
        halves = units % 2
    return Rows(
        coefficients=coefficients,
        residuals=np.concatenate(centred),
        basis=np.concatenate(bases),
        smoother=np.concatenate(smoothers),
        weights=np.concatenate(given),
        units=units,
        clusters=np.concatenate([group.clusters for group in block.groups]),
        groups=groups,
        treated=groups == groups[-1],
        past=np.concatenate([group.past for group in block.groups]),
        halves=halves,
    )
