"""Bayesian-bootstrap weights that every cell, on any worker, generates alike."""

from collections.abc import Iterator

import numpy as np

from didbayes.arrays import Floats, chunks


def exponential_blocks(draws: int, clusters: int, seed: int, width: int = 0) -> Iterator[Floats]:
    """Draws × clusters of Exp(1), a few draws at a time.

    `width` is the longest row that the caller will make of each draw. The numbers do not depend on
    it, because the generator fills the rows in order.
    """
    rng = np.random.default_rng([seed, 3])
    for part in chunks(draws, 250_000 // max(clusters, width, 1)):
        yield rng.standard_exponential((part.stop - part.start, clusters))
