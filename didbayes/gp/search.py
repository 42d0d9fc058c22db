"""Find the length-scales: on a small subsample first, then refined on ever more rows."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from didbayes.arrays import Floats, Ints
from didbayes.gp.likelihood import Evaluations, Sample
from didbayes.gp.optimise import Optimum, gains_from_lowering, minimise
from didbayes.gp.pivots import pivots_if_cheaper
from didbayes.gp.settings import GP

# In s.d. of the covariate. A linear mean function wants several hundred.
SHORTEST = 0.02
LONGEST = 1e4
LARGEST_NOISE = 1e6

_FIRST_STAGE_ROWS = 100
_GROWTH = 4
# More outcomes say more about the length-scales, so they need fewer rows.
_MOST_VALUES = 12_000
_ENOUGH_ROWS = 1_000
# Rows × rank². A later stage that would cost more than this refines too little to be worth it.
_MOST_WORK = 1e10


@dataclass(frozen=True)
class Search:
    """Length-scales in the units of the inputs, and the noise ratio λ that went with them.

    `rows` counts those on which λ was estimated; it is 0 where λ is only a guess.
    `needless` (outcomes × inputs) is the log likelihood that an outcome stands to gain if that
    input's length-scale were longer for it alone.
    """

    lengthscales: Floats
    noise: float
    rows: int
    evaluations: int
    converged: bool
    needless: Floats | None = None


def noise_bounds(rows: int, fixed: GP) -> tuple[float, float]:
    """The range of λ. Its floor keeps the covariance's condition number under 1e12."""
    if fixed.signal_sd is not None and fixed.noise_sd is not None:
        return ((fixed.noise_sd / fixed.signal_sd) ** 2,) * 2
    return max(1e-9, 1e-12 * rows), LARGEST_NOISE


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


def search(samples: list[Sample], lengthscales: Floats) -> Search:
    """Maximise the samples' marginal likelihood over λ and the `lengthscales` that are NaN."""
    gp = samples[0].fixed
    rows = max(len(sample.inputs) for sample in samples)
    outcomes = sum(sample.outcomes.shape[1] for sample in samples)
    low_noise, high_noise = noise_bounds(rows, gp)
    lower, upper = rate_bounds(lengthscales)
    lower = np.append(lower, np.log(low_noise))
    upper = np.append(upper, np.log(high_noise))
    cold_start = np.clip(np.append(first_rates(len(lengthscales)), np.log(0.5)), lower, upper)
    start = cold_start
    evaluations = 0
    found = None
    most = rows if gp.solver == "exact" else max(_MOST_VALUES // outcomes, _ENOUGH_ROWS)
    sizes = _stage_sizes(min(rows, most), len(lengthscales))
    for size in sizes:
        start = np.clip(start, lower, upper)
        stage = [_with_pivots(_subsample(sample, size), start) for sample in samples]
        work = sum(len(s.inputs) * len(s.pivots) ** 2 for s in stage if s.pivots is not None)
        if found is not None and work > _MOST_WORK and gp.max_rank <= GP.max_rank:
            break
        tolerance = _tolerance(size, last=size == sizes[-1]) * outcomes
        optimum = _search_stage(stage, start, lower, upper, tolerance)
        evaluations += optimum.evaluations
        rates = np.exp(optimum.parameters[:-1])
        noise = float(np.exp(optimum.parameters[-1]))
        terms = optimum.derivatives
        room = (optimum.parameters - lower)[:-1]
        needless = None if terms is None else gains_from_lowering(terms, room)
        found = Search(1 / rates, noise, size, evaluations, optimum.converged, needless)
        start = _warm_start(optimum, size) if _found_signal(optimum, stage) else cold_start
    assert found is not None
    return found


def _tolerance(rows: int, *, last: bool) -> float:
    """The gain in log likelihood worth another step; with many rows it moves the fit far less."""
    return max(0.01 if last else 0.3, rows / 20_000, (rows - 1200) / 4000)


def _stage_sizes(rows: int, columns: int) -> list[int]:
    sizes = [rows]
    while sizes[0] // _GROWTH >= max(_FIRST_STAGE_ROWS, 20 * columns):
        sizes.insert(0, sizes[0] // _GROWTH)
    return sizes


def _subsample(sample: Sample, size: int) -> Sample:
    # A fixed order keeps the hyperparameters free of the user's seed.
    rows = np.sort(np.random.default_rng(0).permutation(len(sample.inputs))[:size])
    return Sample(
        sample.inputs[rows], sample.outcomes[rows], sample.row_noise.take(rows), sample.fixed
    )


def _pivots_at(sample: Sample, parameters: Floats, margin: float) -> Ints | None:
    scaled = sample.inputs * np.exp(parameters[:-1]) * margin
    noise = np.exp(parameters[-1])
    return pivots_if_cheaper(scaled, noise, sample.fixed, len(scaled), len(scaled), "search")


def _with_pivots(sample: Sample, parameters: Floats) -> Sample:
    """Pivots that only just suffice would hold the length-scales back from shortening."""
    pivots = _pivots_at(sample, parameters, margin=1.25)
    return replace(sample, pivots=None if pivots is None else sample.inputs[pivots])


def _suffice(sample: Sample, parameters: Floats) -> bool:
    if sample.pivots is None or len(sample.pivots) == sample.fixed.max_rank:
        return True
    needed = _pivots_at(sample, parameters, margin=1.0)
    return needed is not None and len(needed) <= len(sample.pivots)


def _search_stage(
    stage: list[Sample], start: Floats, lower: Floats, upper: Floats, tolerance: float
) -> Optimum:
    """Pivots stay fixed while the search runs, and are renewed if its answer needs more."""
    evaluations = 0
    for _ in range(5):
        optimum = minimise(partial(Evaluations, stage), start, lower, upper, tolerance)
        start = optimum.parameters
        evaluations = evaluations + optimum.evaluations
        if all(_suffice(sample, start) for sample in stage):
            break
        stage = [_with_pivots(sample, start) for sample in stage]
    return replace(optimum, evaluations=evaluations)


def _found_signal(optimum: Optimum, stage: list[Sample]) -> bool:
    """Whether the fit beats white noise clearly. If not, its optimum is a poor place to start."""
    white = []
    for sample in stage:
        rows = len(sample.inputs)
        noise = sample.row_noise
        centred = sample.outcomes - np.average(sample.outcomes, 0, noise.precision(np.ones(rows)))
        variance = np.maximum((noise.whiten(centred) ** 2).mean(axis=0), 1e-300)
        white.extend((rows * (1 + np.log(2 * np.pi * variance)) + noise.log_determinant) / 2)
    return bool(sum(white) - optimum.loss > (len(optimum.parameters) + 4) * len(white))


def _warm_start(optimum: Optimum, rows: int) -> Floats:
    """Bring back inputs that a subsample switched off: there the gradient is nil for good."""
    start = optimum.parameters.copy()
    # At this rate a linear effect of the input is about one standard error in the subsample.
    barely_seen = (start[-1] - np.log(rows)) / 2
    start[:-1] = np.maximum(start[:-1], barely_seen)
    return start
