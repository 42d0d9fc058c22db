"""Matrices of weights. Large ones are sparse, but a small one is quicker to set up dense."""

from typing import Any

import numpy as np
from scipy import sparse

from didbayes.arrays import Floats, Ints

FEW_WEIGHTS = 20_000


def weight_matrix(values: Floats, rows: Ints, columns: Ints, shape: tuple[int, int]) -> Any:
    """Values in the same place are added up."""
    if shape[0] * shape[1] > FEW_WEIGHTS:
        return sparse.csr_array((values, (rows, columns)), shape)
    matrix = np.zeros(shape)
    np.add.at(matrix, (rows, columns), values)
    return matrix


def stack_weights(blocks: list[Any]) -> Any:
    """`vstack`, which is sparse if any of the blocks is."""
    if any(map(sparse.issparse, blocks)):
        return sparse.csr_array(sparse.vstack([sparse.csr_array(block) for block in blocks]))
    return np.vstack(blocks)
