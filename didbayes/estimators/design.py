"""Which covariates a block can learn from, and on what scale."""

from dataclasses import dataclass

import numpy as np

from didbayes.arrays import Flags, Floats, Ints, standardise
from didbayes.panel.block import Block

# A few treated units lie just past the controls' extremes in any sample.
_BEYOND_RANGE_SD, _BEYOND_RANGE_SHARE = 0.5, 0.05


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
        Columns on which many treated units lie well outside the controls' range.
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
    of_controls, of_treated = inputs[: block.n_control], inputs[block.n_control :]
    beyond = of_treated > of_controls.max(axis=0) + _BEYOND_RANGE_SD
    beyond |= of_treated < of_controls.min(axis=0) - _BEYOND_RANGE_SD
    share_beyond = np.average(beyond, axis=0, weights=block.weights[block.treated])
    return Design(
        varying=varying,
        learnable=learnable,
        constant=np.flatnonzero(~in_block),
        unsupported=np.flatnonzero(in_block & ~in_controls),
        beyond_range=learnable[share_beyond > _BEYOND_RANGE_SHARE],
        inputs=inputs,
        scales=scales,
        standardised=standardised[:, first],
    )
