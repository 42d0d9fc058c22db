"""What a block keeps for the questions of how its effect varies."""

from dataclasses import dataclass

from didbayes.arrays import Floats, Ints
from didbayes.joint.estimates import ByCluster


@dataclass(frozen=True, kw_only=True)
class UnitEffects:
    """For basis function k, a cell's moment is Σᵢ sharesᵢ bₖ(valuesᵢ) effectsᵢ + correctionsₖ.

    Attributes
    ----------
    units, clusters, values, shares
        Of the target's units; `values` are those of `by`, or the doses.
    effects
        Units × cells: the outcome less its counterfactual.
    corrections, unplaced
        Functions × cells: what the comparisons add to a moment, and variance with no pattern.
    inside, outside
        Clusters × functions × cells: the comparisons' influence on the moments, for those that lie
        in the target's clusters and for the others.
    unit_noise, shock, pattern, skewness
        The variance that the controls suggest for a unit and for a cluster, in multiples of the
        squares of `pattern`, and the skewness of their noise.
    dof
        Behind the comparisons' influence, for each function.
    """

    cells: Ints
    units: Ints
    clusters: Ints
    values: Floats
    shares: Floats
    effects: Floats
    corrections: Floats
    unplaced: Floats
    inside: ByCluster | None
    outside: ByCluster
    unit_noise: Floats
    shock: float
    pattern: ByCluster
    skewness: Floats
    dof: Floats
