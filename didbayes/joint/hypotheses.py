"""Tests of several terms at once."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, fdtrc

from didbayes.arrays import Floats, ratio
from didbayes.errors import DataError
from didbayes.joint.distribution import Joint
from didbayes.joint.estimates import ByCluster, add_up
from didbayes.joint.influence import Kind, gram
from didbayes.solvers import whitening


@dataclass(frozen=True)
class WaldTest:
    """The result of `wald_test()`.

    Attributes
    ----------
    statistic : float
        The Wald statistic.
    df : int
        The number of restrictions, without any that follow from the others.
    pvalue : float
        From Hotelling's F approximation, which allows for the noise in the covariance.
    df_covariance : float
        The effective degrees of freedom of that covariance.
    """

    statistic: float
    df: int
    pvalue: float
    df_covariance: float

    def __str__(self) -> str:
        return f"Wald statistic {self.statistic:.2f}, df {self.df}, {written_p(self.pvalue)}"


def written_p(pvalue: float) -> str:
    return "p < 0.001" if pvalue < 1e-3 else f"p = {pvalue:.3f}"


def hotelling_pvalue(statistic: Floats | float, restrictions: int, dof: float) -> Floats:
    """For a Wald statistic whose covariance has `dof` degrees of freedom."""
    spare = max(dof - restrictions + 1, 1.0)
    return np.asarray(fdtrc(restrictions, spare, statistic * spare / dof / restrictions))


def wald(restricted: Joint) -> WaldTest:
    """Test that all the quantities are zero (method.md, equation 27)."""
    linear = restricted.tangent
    influence = linear.influence
    assert influence is not None
    terms = influence.terms()
    of_terms = gram(terms, len(linear.estimates))
    covariance = of_terms if influence.exact else linear.covariance() * (1 - 2 / influence.dof)
    weights = whitening(covariance)
    number = weights.shape[1]
    if number == 0:
        raise DataError("These restrictions have no sampling variation, so they cannot be tested.")
    statistic = float(((linear.estimates @ weights) ** 2).sum())

    # A control's residual shows both its own noise and any that the treated borrow.
    to_unit = whitening(of_terms)
    leverages = [
        ByCluster(term.clusters // normals.width, ((term.values @ to_unit) ** 2).sum(axis=1))
        for normals, term in terms.items()
        if normals.kind is not Kind.PRIVATE
    ]
    leverage = add_up([*leverages, ByCluster(np.zeros(1, dtype=int), np.zeros(1))]).values
    rank = to_unit.shape[1]
    dof = float(ratio(rank * (rank + 2), leverage @ leverage)) - 2
    dof = float(np.clip(dof, 1.0, max(int(np.count_nonzero(leverage)) - 1, 1)))
    if not leverage.any():  # No cluster shows in the covariance, so it counts as known.
        return WaldTest(statistic, number, float(chdtrc(number, statistic)), np.inf)
    if number == 1 and np.isfinite(influence.dof):  # So that a term's own interval agrees.
        dof = influence.dof
    return WaldTest(statistic, number, float(hotelling_pvalue(statistic, number, dof)), dof)


def step_down(joint: Joint) -> Floats:
    """Romano and Wolf's (2005) adjusted p-values, from the largest deviation in each draw."""
    own = joint.tail_probability()
    linear = joint.tangent
    distances = linear.standardised()
    sizes = np.abs(linear.z())
    if linear is not joint and distances.any():  # Its own tail says how far out such a term lies.
        equivalent = np.quantile(distances[:, distances.any(axis=0)], 1 - own)
        sizes = np.where(own > 2 / joint.count, equivalent, np.maximum(sizes, equivalent))
    order = np.argsort(sizes, kind="stable")
    largest = np.maximum.accumulate(distances[:, order], axis=1)
    shares = (largest >= sizes[order]).mean(axis=0)
    # With few draws in a tail, the bounds of a single test and of Holm's are the more exact.
    shares = np.clip(shares, own[order], np.minimum(own[order] * np.arange(1, len(own) + 1), 1.0))
    adjusted = np.empty(len(own))
    adjusted[order] = np.maximum.accumulate(shares[::-1])[::-1]
    return np.minimum(adjusted, own * len(own))
