"""Find the length-scales: on a small subsample first, then refined on ever more rows."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from didbayes.arrays import Floats, Ints
from didbayes.gp.likelihood import Evaluation, Sample
from didbayes.gp.optimise import Optimum, minimise
from didbayes.gp.pivots import choose_pivots
from didbayes.gp.settings import GP

# In s.d. of the covariate. A linear mean function wants several hundred.
SHORTEST, LONGEST = 0.02, 1e4
LARGEST_NOISE = 1e6

_FIRST_STAGE_ROWS = 100
_MOST_ROWS = 16_000
_GROWTH = 4
_ALWAYS_EXACT_ROWS = 700
_NEVER_EXACT_ROWS = 8_000


@dataclass(frozen=True)
class Search:
    """Length-scales in s.d. of each input, and the noise ratio λ that went with them.

    `rows` counts those on which λ was estimated; it is 0 where λ is only a guess.
    """

    lengthscales: Floats
    noise: float
    rows: int
    evaluations: int
    converged: bool


def noise_bounds(rows: int, fixed: GP) -> tuple[float, float]:
    """The range of λ. Its floor keeps the covariance's condition number under 1e12."""
    if fixed.signal_sd is not None and fixed.noise_sd is not None:
        return ((fixed.noise_sd / fixed.signal_sd) ** 2,) * 2
    return max(1e-9, 1e-12 * rows), LARGEST_NOISE


def pivots_if_cheaper(inputs: Floats, training_rows: int, noise: float, gp: GP) -> Ints | None:
    """Row numbers of the low-rank solver's pivots, or None where the exact solver should run."""
    may_be_exact = gp.solver == "auto" and len(inputs) <= _NEVER_EXACT_ROWS
    small = training_rows <= _ALWAYS_EXACT_ROWS and len(inputs) <= 3 * _ALWAYS_EXACT_ROWS
    if gp.solver == "exact" or (may_be_exact and small):
        return None
    # Past half the rows, features cost as much as the matrix they stand in for.
    break_even = max(training_rows // 2, len(inputs) // 4) if may_be_exact else gp.max_rank + 1
    pivots = choose_pivots(gp.chosen_kernel(), inputs, noise, min(gp.max_rank, break_even))
    return None if len(pivots) == break_even else pivots


def first_rates(columns: int) -> Floats:
    """Log inverse length-scales to start from: a smooth function, however many the inputs."""
    return np.full(columns, -np.log(1.5 * np.sqrt(max(columns, 1))))


def rate_bounds(lengthscales: Floats) -> tuple[Floats, Floats]:
    """Bounds on the log inverse length-scales; they meet where one is given (not NaN)."""
    free = np.isnan(lengthscales)
    return (
        -np.log(np.where(free, LONGEST, lengthscales)),
        -np.log(np.where(free, SHORTEST, lengthscales)),
    )


def search(sample: Sample, lengthscales: Floats) -> Search:
    """Maximise the marginal likelihood over λ and the `lengthscales` that are NaN."""
    rows, outcomes = sample.outcomes.shape
    low_noise, high_noise = noise_bounds(rows, sample.fixed)
    lower, upper = rate_bounds(lengthscales)
    lower, upper = np.append(lower, np.log(low_noise)), np.append(upper, np.log(high_noise))
    cold_start = np.clip(np.append(first_rates(len(lengthscales)), np.log(0.5)), lower, upper)
    # A fixed order keeps the hyperparameters free of the user's seed.
    order = np.random.default_rng(0).permutation(rows)
    start, evaluations = cold_start, 0
    sizes = _stage_sizes(rows, len(lengthscales), sample.fixed)
    for size in sizes:
        chosen = np.sort(order[:size])
        stage = Sample(
            sample.inputs[chosen], sample.outcomes[chosen], sample.weights[chosen], sample.fixed
        )
        tolerance = _tolerance(size, last=size == sizes[-1]) * outcomes
        optimum = _search_stage(stage, np.clip(start, lower, upper), lower, upper, tolerance)
        evaluations += optimum.evaluations
        start = _warm_start(optimum, size) if _found_signal(optimum, stage) else cold_start
    found = np.exp(optimum.parameters)
    return Search(1 / found[:-1], float(found[-1]), sizes[-1], evaluations, optimum.converged)


def _tolerance(rows: int, *, last: bool) -> float:
    """The gain in log likelihood worth another step; with many rows it moves the fit far less."""
    return max(0.01 if last else 0.3, rows / 20_000, (rows - 1200) / 4000)


def _stage_sizes(rows: int, columns: int, gp: GP) -> list[int]:
    sizes = [rows if gp.solver == "exact" else min(rows, _MOST_ROWS)]
    while sizes[0] // _GROWTH >= max(_FIRST_STAGE_ROWS, 20 * columns):
        sizes.insert(0, sizes[0] // _GROWTH)
    return sizes


def _search_stage(
    stage: Sample, start: Floats, lower: Floats, upper: Floats, tolerance: float
) -> Optimum:
    """Pivots stay fixed while the search runs, and are renewed if its answer needs more."""

    def pivots_at(parameters: Floats, margin: float) -> Ints | None:
        scaled = stage.inputs * np.exp(parameters[:-1]) * margin
        return pivots_if_cheaper(scaled, len(scaled), float(np.exp(parameters[-1])), stage.fixed)

    evaluations = 0
    for _ in range(5):
        # Pivots that only just suffice would hold the length-scales back from shortening.
        pivots = pivots_at(start, margin=1.25)
        stage = replace(stage, pivots=None if pivots is None else stage.inputs[pivots])
        optimum = minimise(partial(Evaluation, stage), start, lower, upper, tolerance)
        start, evaluations = optimum.parameters, evaluations + optimum.evaluations
        if pivots is None or len(pivots) == stage.fixed.max_rank:
            break
        needed = pivots_at(start, margin=1.0)
        if needed is not None and len(needed) <= len(pivots):
            break
    return replace(optimum, evaluations=evaluations)


def _found_signal(optimum: Optimum, stage: Sample) -> bool:
    """Whether the fit beats white noise clearly. If not, its optimum is a poor place to start."""
    rows, outcomes = stage.outcomes.shape
    centred = stage.outcomes - np.average(stage.outcomes, axis=0, weights=stage.weights)
    variance = np.maximum(stage.weights @ centred**2 / rows, 1e-300)
    white = (rows * (1 + np.log(2 * np.pi * variance)) - np.log(stage.weights).sum()) / 2
    return bool(white.sum() - optimum.loss > (len(optimum.parameters) + 4) * outcomes)


def _warm_start(optimum: Optimum, rows: int) -> Floats:
    """Bring back inputs that a subsample switched off: there the gradient is nil for good."""
    start = optimum.parameters.copy()
    # At this rate a linear effect of the input is about one standard error in the subsample.
    barely_seen = (start[-1] - np.log(rows)) / 2
    start[:-1] = np.maximum(start[:-1], barely_seen)
    return start
