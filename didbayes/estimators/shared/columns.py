"""Which covariates a pair can learn from, and on what scale."""

from dataclasses import dataclass

import numpy as np

from didbayes.arrays import Flags, Floats, Ints, standardise
from didbayes.cells.block import Pair


@dataclass(frozen=True)
class Columns:
    """Indices into the design matrix's columns.

    Attributes
    ----------
    varying
        Not constant in the pair, and no duplicate of an earlier column.
    learnable
        Those of `varying` that also vary among the controls.
    constant, unsupported
        Constant in the pair; constant among its controls only.
    beyond_range
        Columns on which a notable share of the treated lie well outside the controls' range.
    outlying
        Columns whose s.d. a few outliers set, so that the rest look alike at every length-scale.
    inputs, scales
        The learnable columns standardised on the controls, and their s.d. there.
    standardised
        The varying columns, standardised on all units.
    """

    varying: Ints
    learnable: Ints
    constant: Ints
    unsupported: Ints
    beyond_range: Ints
    outlying: Ints
    inputs: Floats
    scales: Floats
    standardised: Floats


def varies(values: Floats) -> Flags:
    """For each column, whether it varies by more than rounding."""
    low = values.min(axis=0)
    high = values.max(axis=0)
    return high - low > 1e-14 * np.maximum(high, -low)


def sort_columns(pair: Pair) -> Columns:
    """Sort out the pair's covariates."""
    if pair.covariates.shape[1] == 0:
        none = np.zeros(0, dtype=int)
        empty = pair.covariates
        return Columns(none, none, none, none, none, none, empty, np.zeros(0), empty)
    # NumPy reduces a few long columns many times faster when each is contiguous.
    covariates = np.asfortranarray(pair.covariates)
    controls = covariates[: pair.n_control]
    in_pair = varies(covariates)
    in_controls = varies(controls)
    candidates = np.flatnonzero(in_pair)
    standardised = standardise(covariates[:, candidates])
    correlation = np.abs(standardised.T @ standardised) / len(covariates)
    first = ~np.tril(correlation > 1 - 1e-11, -1).any(axis=1)
    varying = candidates[first]
    learnable = varying[in_controls[varying]]
    inputs = covariates[:, learnable]
    inputs -= inputs[pair.controls].sum(axis=0) / pair.n_control
    scales = np.sqrt((inputs[pair.controls] ** 2).sum(axis=0) / pair.n_control)
    inputs /= scales
    ends = [round(share * (pair.n_control - 1)) for share in (0.05, 0.95)]
    low, high = np.partition(inputs[: pair.n_control], ends, axis=0)[ends]
    return Columns(
        varying=varying,
        learnable=learnable,
        constant=np.flatnonzero(~in_pair),
        unsupported=np.flatnonzero(in_pair & ~in_controls),
        beyond_range=learnable[_beyond_range(pair, inputs)],
        outlying=learnable[(high > low) & (high - low < 0.3)],
        inputs=inputs,
        scales=scales,
        standardised=standardised[:, first],
    )


def _beyond_range(pair: Pair, inputs: Floats) -> Flags:
    controls = inputs[: pair.n_control]
    treated = inputs[pair.n_control :]
    excess = np.maximum(treated - controls.max(axis=0), controls.min(axis=0) - treated)
    if not (excess > 0.5).any():
        return np.zeros(inputs.shape[1], dtype=bool)
    shares = pair.weights[pair.target] / pair.weights[pair.target].sum()
    # In any sample one or two treated units lie a little past the controls' extremes.
    several = (shares @ (excess > 1) > 0.05) & ((excess > 1).sum(axis=0) >= 3)
    return several | (shares @ (excess > 0.5) > 0.2) | (shares @ (excess > 4) > 0.01)
