"""What a synthetic comparison makes of the units' histories, before the process sees them."""

from dataclasses import replace

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from didbayes.arrays import Flags, Floats, Grouping, chunks, ratio
from didbayes.cells.block import Block, Pair
from didbayes.cells.trends.synthetic import HistoryBlock
from didbayes.estimators.bayes.reductions.base import Pilot, Reduction
from didbayes.estimators.bayes.robust import RobustEstimates
from didbayes.estimators.shared.past_fit import with_past_fit
from didbayes.estimators.shared.records import BlockFit
from didbayes.joint.estimates import pooled_part
from didbayes.patterns import fit_patterns
from didbayes.solvers import symmetric_eigen
from didbayes.variance.components import fit_components
from didbayes.variance.runs import Runs
from didbayes.variance.working import power_of_past

# In periods: how long a shock to the level lasts, and how long one to the growth rate.
_LEVEL_MEMORY = (1.5, 6.0)
_GROWTH_MEMORY = (1.5, 10.0)
# The controls' typical noise is worth this many of a unit's own steps.
_TYPICAL_STEPS = 4.0
_MOST_FEATURES = 10
# The patterns' multiples are known well enough from this many steps.
_MOST_STEPS = 100
# Steps that are whole seasons apart must be this much more correlated than those in between.
_CLEAR_SEASON = 0.25


class HistoryReduction(Reduction):
    """`block` has the outcomes less their forecasts, and features of the histories as inputs."""

    adds_features = True

    def __init__(self, planned: Block, pilot: Pilot | None = None) -> None:
        assert isinstance(planned, HistoryBlock)
        self._planned = planned
        pair = planned.pair(0)
        self.block, surprises = _given_history(planned, pair)
        # One for the effect on all the treated, and one for each function of by=.
        self._stretch = np.sqrt([_design_effect(pair, q, surprises) for q in pair.estimands.T])

    def restore(self, fit: BlockFit) -> BlockFit:
        """Units that adopt on like histories have like futures, which their spread cannot show."""
        estimates = fit.estimates
        assert isinstance(estimates, RobustEstimates)
        variance = estimates.variance.times(self._stretch[0])
        variance = variance._replace(
            inflation=variance.inflation * self._stretch[0], totals=variance.totals.with_floor(True)
        )
        estimates = estimates.with_variance(variance)
        figures = fit.figures._replace(degrees_of_freedom=pooled_part(estimates.parts).dof)
        moments = fit.moments and replace(fit.moments, stretch=self._stretch[1:])
        fit = replace(fit, estimates=estimates, figures=figures, moments=moments)
        return with_past_fit(fit, self._planned)


def _given_history(block: HistoryBlock, pair: Pair) -> tuple[Block, Floats]:
    """The reduced block, and the whitened steps of each unit's past (units × steps).

    A unit stands for its cluster if the clusters adopt as a whole. Their means are what the
    estimate adds up, and move quite differently from one unit's outcome.
    """
    owners = Grouping(pair.clusters if pair.whole_clusters else pair.units)
    known = block.history.shape[1] - 1
    masses = owners.sum(pair.weights)
    controls = owners.sum(1.0 * pair.treated) == 0
    steps = np.diff(np.hstack([block.history, pair.outcomes]))
    steps -= steps[0]
    steps *= np.abs(steps) > 2 * block.resolution
    means = owners.sum(pair.weights[:, None] * steps) / masses[:, None]

    precision: Floats = np.ones(len(means))
    for _ in range(2):
        centre = np.average(means[controls], 0, precision[controls])
        centred = means - centre
        lower: Floats = np.empty(0)  # It is large, so the last one goes first.
        lower = _fit_over_time(centred[controls], precision[controls], block.elapsed, known)
        surprises = _whitened(centred, lower, known)
        precision = _precision(surprises, controls)
    noise = fit_components(surprises[controls], masses[controls], [np.arange(controls.sum())])
    usual = noise.of_rows(masses)
    # An interpolated step has next to no surprise in it, which must not pass for a quiet unit.
    seen = owners.sum(pair.weights * block.seen_share) / masses
    precision = _precision(surprises / np.sqrt(usual * seen)[:, None], controls)

    # Surprises × cells: how each surprise in a history moves the forecasts.
    response = lower[known:, :known].cumsum(axis=0).T
    missed = (centred[:, known:].cumsum(axis=1) - surprises @ response).mean(axis=1)
    squares = (missed**2 / usual)[controls]
    precision **= power_of_past(
        -np.log(precision[controls]), squares, Runs.of_lengths([len(squares)])
    )
    unit_surprises = _whitened(steps - centre, lower, known)
    outcomes = pair.outcomes - unit_surprises @ response
    features = _features(centred[:, :known], masses * precision * controls)[owners.position]
    clusters = Grouping(pair.clusters)
    precision = precision[owners.position]
    past = clusters.sum((pair.weights / np.sqrt(block.seen_share))[:, None] * unit_surprises) ** 2
    past = (past.mean(axis=1) / clusters.sum(pair.weights) ** 2)[clusters.position]
    precision /= np.average(precision[pair.controls], weights=pair.control_weights)
    precision[pair.target] = 1.0  # The target's weights define the effect.
    groups = [
        replace(
            group,
            outcomes=outcomes[rows],
            features=features[rows],
            points=group.units,
            weights=group.weights * precision[rows],
            precision=precision[rows],
            past=past[rows],
        )
        for group, rows in zip(block.groups, (pair.controls, pair.target), strict=True)
    ]
    forecasts = np.ones(len(block.cells), dtype=bool)
    return replace(block.plain().with_groups(groups), forecasts=forecasts), unit_surprises


def _whitened(steps: Floats, lower: Floats, known: int) -> Floats:
    """The surprises in the `known` steps, which do not depend on the later ones."""
    return solve_triangular(lower, steps.T, lower=True, check_finite=False)[:known].T


def _design_effect(pair: Pair, estimand: Floats, surprises: Floats) -> float:
    """By how much the arms' means strayed more than independent clusters' would (equation 22)."""
    weights = pair.weights * estimand
    masses = np.bincount(pair.treated, weights)[1 * pair.treated]
    coefficients = np.where(pair.treated, 1.0, -1.0) * ratio(weights, masses)
    terms = Grouping(pair.clusters).sum(coefficients[:, None] * surprises)
    steps = surprises.shape[1]
    seen = ratio(np.sum(terms.sum(axis=0) ** 2), np.sum(terms**2))
    return max(float(_TYPICAL_STEPS + steps * seen) / (_TYPICAL_STEPS + steps), 1.0)


def _fit_over_time(steps: Floats, precision: Floats, elapsed: Floats, known: int) -> Floats:
    """The Cholesky factor of the covariance of a path's steps (method.md, equation 19)."""
    times = elapsed / np.median(np.diff(elapsed[: known + 1]))
    phases = None
    if season := _season(steps[:, :known] * np.sqrt(precision)[:, None]):
        phases = np.cumsum(np.round(np.diff(times, prepend=times[0]))) % season
    first = max(min(known - _MOST_STEPS // 2, steps.shape[1] - _MOST_STEPS), 0)
    window = slice(first, first + _MOST_STEPS)
    sample = (steps[:, window].T * precision) @ steps[:, window] / len(steps)
    patterns = _patterns(times, phases, window, window)
    multiples = fit_patterns(patterns, sample) if sample.any() else np.ones(len(patterns))
    # Only the lower triangle, a strip at a time, so that a long past takes one matrix.
    covariance = np.zeros((steps.shape[1],) * 2, order="F")
    for strip in chunks(len(covariance), _MOST_STEPS):
        if len(covariance) > _MOST_STEPS:
            patterns = _patterns(times, phases, slice(strip.start, len(covariance)), strip)
        covariance[strip.start :, strip] = np.tensordot(multiples, patterns, 1)
    return cholesky(covariance, lower=True, overwrite_a=True, check_finite=False)


def _patterns(times: Floats, phases: Floats | None, rows: slice, columns: slice) -> Floats:
    """Patterns × steps × steps: the covariance of some steps with others, by kind of shock."""
    rows, columns = (slice(run.start, run.stop + 1) for run in (rows, columns))
    lags = np.abs(times[rows, None] - times[columns])
    variograms = [
        lags > 0,
        *(-np.expm1(-lags / memory) for memory in _LEVEL_MEMORY),
        lags,
        *(lags / memory + np.expm1(-lags / memory) for memory in _GROWTH_MEMORY),
        lags**2,
    ]
    if phases is not None:
        variograms.append(phases[rows, None] != phases[columns])
    return -np.diff(np.diff(variograms, axis=1), axis=2) / 2


def _season(steps: Floats) -> int | None:
    """The length of a cycle in which units differ, such as a week, if three are in the past."""
    steps = steps[:, -2 * _MOST_STEPS :]
    known = steps.shape[1]
    products = steps.T @ steps
    lags = np.arange(1, 2 * (known // 3) + 1)
    covariances = np.array([np.diagonal(products, lag).mean() for lag in lags])
    correlations = ratio(covariances, np.diagonal(products).mean())
    for season in range(2, known // 3 + 1):
        at_seasons = correlations[[season - 1, 2 * season - 1]].min()
        if at_seasons > _CLEAR_SEASON + max(float(np.median(correlations[: 2 * season])), 0.0):
            return season
    return None


def _precision(surprises: Floats, controls: Flags) -> Floats:
    """The inverse of each one's noise variance, shrunk towards the controls' (equation 20)."""
    squares = np.einsum("jt,jt->j", surprises, surprises)
    relative = ratio(squares, squares[controls].mean()) * surprises.shape[1]
    precision = 1 / (_TYPICAL_STEPS + relative)
    return precision / precision[controls].mean()


def _features(steps: Floats, weights: Floats) -> Floats:
    """The demeaned paths' principal components, with a total variance of one (equation 21)."""
    paths = np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0)))
    shares = weights / weights.sum()
    paths -= paths.mean(axis=1, keepdims=True)
    paths -= shares @ paths
    if paths.shape[1] > len(paths):  # A long past lies in the span of its few units.
        paths = np.asarray(np.linalg.qr(paths.T, mode="r")).T
    variances, directions = symmetric_eigen((paths.T * shares) @ paths)
    variances = variances[::-1][:_MOST_FEATURES]
    directions = directions[:, ::-1]
    variances = variances[: max(np.sum(variances > 1e-9 * variances[0]), 1)].clip(0.0)
    # Weak components are mostly noise, and so count for less than their size.
    scales = ratio(variances**0.25, np.sqrt(np.sum(variances**1.5)))
    return paths @ directions[:, : len(scales)] * scales
