"""How well a group's variance is itself known."""

import numpy as np

from didbayes.arrays import Floats, effective_count


def satterthwaite_dof(expected: Floats) -> Floats:
    """Satterthwaite's degrees of freedom, from each cluster's expected share of the variance."""
    return np.maximum(effective_count(expected) - 1, 1.0)
