"""Which covariates a block can learn from, and on what scale."""

from dataclasses import dataclass

import numpy as np

from didbayes.arrays import Flags, Floats, Ints, standardise
from didbayes.panel.block import Block


@dataclass(frozen=True)
class Design:
    """Indices into the design matrix's columns.

    Attributes
    ----------
    varying
        Not constant in the block, and no duplicate of an earlier column.
    learnable
        Those of `varying` that also vary among the controls.
    constant, unsupported
        Constant in the block; constant among its controls only.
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
    return np.ptp(values, axis=0) > 1e-14 * np.abs(values).max(axis=0)


def make_design(block: Block) -> Design:
    """Sort out the block's covariates."""
    covariates, controls = block.covariates, block.covariates[: block.n_control]
    in_block, in_controls = varies(covariates), varies(controls)
    candidates = np.flatnonzero(in_block)
    standardised = standardise(covariates[:, candidates])
    correlation = np.abs(standardised.T @ standardised) / len(covariates)
    first = ~np.tril(correlation > 1 - 1e-11, -1).any(axis=1)
    varying = candidates[first]
    learnable = varying[in_controls[varying]]
    scales = controls[:, learnable].std(axis=0)
    inputs = (covariates[:, learnable] - controls[:, learnable].mean(axis=0)) / scales
    bulk = np.ptp(np.quantile(inputs[: block.n_control], [0.05, 0.95], axis=0), axis=0)
    return Design(
        varying=varying,
        learnable=learnable,
        constant=np.flatnonzero(~in_block),
        unsupported=np.flatnonzero(in_block & ~in_controls),
        beyond_range=learnable[_beyond_range(block, inputs)],
        outlying=learnable[(bulk > 0) & (bulk < 0.3)],
        inputs=inputs,
        scales=scales,
        standardised=standardised[:, first],
    )


def _beyond_range(block: Block, inputs: Floats) -> Flags:
    controls, treated = inputs[: block.n_control], inputs[block.n_control :]
    excess = np.maximum(treated - controls.max(axis=0), controls.min(axis=0) - treated)
    shares = block.weights[block.treated] / block.weights[block.treated].sum()
    # In any sample one or two treated units lie a little past the controls' extremes.
    several = (shares @ (excess > 1) > 0.05) & ((excess > 1).sum(axis=0) >= 3)
    return several | (shares @ (excess > 0.5) > 0.2) | (shares @ (excess > 4) > 0.01)
