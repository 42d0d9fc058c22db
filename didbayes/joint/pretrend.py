"""A check that the effects before treatment are zero, sound with few clusters.

It has two parts. A Wald test sees a drift or a dip, and the largest lead shows a single bad period.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import chdtrc, ndtr, stdtr

from didbayes.arrays import Floats, Ints, ratio
from didbayes.errors import DataError, count, show
from didbayes.joint.cells import Cells
from didbayes.joint.hypotheses import hotelling_pvalue, written_p
from didbayes.joint.leads import Candidate, Restrictions, finest_supported, restrictions_on
from didbayes.solvers import covariance_root

# The drift and the last step are the two things most worth seeing, so they need fewer than cells.
_DOF_PER_SHAPE = 10
_NULL_DRAWS = 10_000
# A share of the draws that rests on fewer of them gives way to Bonferroni's bound.
_LEAST_DRAWS = 20


@dataclass(frozen=True)
class PretrendTest:
    """The result of `pretrend_test()`.

    Attributes
    ----------
    statistic : float
        The Wald statistic.
    df : int
        The number of restrictions that it tests.
    pvalue : float
        Of the whole check: how often noise alone makes either part's p-value as small.
    df_covariance : float
        The effective degrees of freedom of the Wald statistic's covariance.
    n_cells : int
        The number of pre-treatment cells used.
    tested : str
        What the restrictions are: the cells, or averages of them where the clusters are too few
        to estimate the cells' covariance.
    wald_pvalue : float
        From Hotelling's F approximation, which allows for the noise in the covariance.
    largest_lead : float
        The event time whose average lies furthest from zero.
    largest_lead_z : float
        That average over its s.d.
    largest_lead_pvalue : float
        How often noise alone puts any event time that far out.
    """

    statistic: float
    df: int
    pvalue: float
    df_covariance: float
    n_cells: int
    tested: str
    wald_pvalue: float
    largest_lead: float
    largest_lead_z: float
    largest_lead_pvalue: float

    def rejected_by(self, alpha: float = 0.05) -> list[str]:
        """The parts that reject, if the check does.

        Parameters
        ----------
        alpha : float
            Significance level.

        Returns
        -------
        list of str
            Of "wald" and "largest lead".
        """
        parts = {"wald": self.wald_pvalue, "largest lead": self.largest_lead_pvalue}
        return [name for name, pvalue in parts.items() if max(pvalue, self.pvalue) < alpha]

    def __str__(self) -> str:
        names = {"wald": "the Wald test", "largest lead": "the largest lead"}
        rejecting = " and ".join(names[name] for name in self.rejected_by())
        verdict = f", rejected at 5% by {rejecting}" if rejecting else ""
        return (
            f"Pre-trend check: {written_p(self.pvalue)}{verdict}. Wald test of {self.tested}: "
            f"statistic {self.statistic:.2f}, df {self.df}, {written_p(self.wald_pvalue)}. Largest "
            f"lead: {self.largest_lead_z:.2f} s.d. at event time {show(self.largest_lead)}, "
            f"{written_p(self.largest_lead_pvalue)}"
        )


class _EventAverages(NamedTuple):
    """The leads' averages by event time: their weights on the distribution's columns."""

    events: Floats
    weights: sparse.csr_array


class _Wald(NamedTuple):
    """The test of a `number` of restrictions."""

    name: str
    found: Restrictions
    number: int
    statistic: float
    pvalue: float

    @classmethod
    def of(cls, name: str, found: Restrictions, cells: Cells) -> "_Wald":
        number = found.weights.shape[1]
        statistic = float(((cells.joint.estimates @ found.weights) ** 2).sum())
        pvalue = float(hotelling_pvalue(statistic, number, found.dof))
        return cls(name, found, number, statistic, pvalue)


def check_pretrend(cells: Cells, leads: Ints) -> PretrendTest:
    """Test the finest combinations of these leads that the clusters support, and the largest."""
    events, weights = _event_averages(cells, leads)
    walds = _wald_tests(cells, leads, weights)
    best = min(walds, key=lambda wald: wald.pvalue)
    restrictions = [sparse.csr_array(wald.found.weights) for wald in walds]
    root = cells.joint.scale_root(sparse.hstack([weights, *restrictions], "csr"))
    covariance = root.T @ root
    variances = np.diag(covariance)[: len(events)]
    if not variances.any():
        raise DataError("The pre-treatment cells have no sampling variation to work with.")
    z = ratio(cells.joint.estimates @ weights, np.sqrt(variances))
    # Far leads rest on few clusters, so each is judged by its own degrees of freedom.
    tails = 2 * stdtr(_dof(cells, weights, variances), -np.abs(z))
    worst = int(np.lexsort((-np.abs(z), tails))[0])

    # The same normals serve any seed, so the check does not depend on it.
    normals = np.random.default_rng(0).standard_normal((_NULL_DRAWS, len(covariance)))
    ends = np.cumsum([len(events), *(wald.number for wald in walds)])
    of_events, *of_walds = np.hsplit(normals @ covariance_root(covariance), ends[:-1])
    largest = np.abs(ratio(of_events, np.sqrt(variances))).max(axis=1)
    lead_pvalue = _calibrated(float(tails[worst]), 2 * ndtr(-largest), len(events))
    under_null = [(np.argsort(np.argsort(-largest)) + 0.5) / _NULL_DRAWS]
    under_null += [chdtrc(drawn.shape[1], (drawn**2).sum(axis=1)) for drawn in of_walds]
    pvalue = _calibrated(min(best.pvalue, lead_pvalue), np.min(under_null, axis=0), len(under_null))
    if len(leads) == 1:  # Then both parts are one test.
        pvalue = lead_pvalue = best.pvalue
    return PretrendTest(
        statistic=best.statistic,
        df=best.number,
        pvalue=pvalue,
        df_covariance=best.found.dof,
        n_cells=len(leads),
        tested=best.name,
        wald_pvalue=best.pvalue,
        largest_lead=float(events[worst]),
        largest_lead_z=float(z[worst]),
        largest_lead_pvalue=lead_pvalue,
    )


def _calibrated(smallest: float, under_null: Floats, tests: int) -> float:
    """The p-value of the `smallest` of so many p-values, given draws of that smallest one."""
    bound = min(tests * smallest, 1.0)
    as_small = np.count_nonzero(under_null <= smallest)
    if as_small < _LEAST_DRAWS:
        return bound
    return float(np.clip(as_small / len(under_null), smallest, bound))


def _wald_tests(cells: Cells, leads: Ints, averages: sparse.csr_array) -> list[_Wald]:
    """That of the finest restrictions that the clusters support well.

    If those are only the path's shape, its event-time `averages` may still be worth a test too.
    """
    cohorts = cells.cohort_index[leads]
    every = count(len(leads), "cell")
    sizes = cells.cell_sizes[leads]
    shapes = np.empty((len(leads), 2))
    for in_cohort in (cohorts == cohort for cohort in np.unique(cohorts)):
        shapes[in_cohort] = _drift_and_dip(
            cells.times[leads[in_cohort]], cells.bases[leads[in_cohort]]
        )
    shapes *= sizes[:, None]
    coarse = [
        Candidate(f"the drift and the last step of {every}", shapes, _DOF_PER_SHAPE),
        Candidate(f"the drift of {every}", shapes[:, :1]),
    ]
    # So few averages over all the cohorts are known as well as the overall effect is.
    overall_dof = cells.joint.dof if np.isfinite(cells.joint.dof) else 0.0
    tested, found = finest_supported(cells, leads, every, sizes, coarse, overall_dof)
    walds = [_Wald.of(tested.name, found, cells)]
    events = averages.shape[1]
    is_coarse = any(tested is candidate for candidate in coarse)
    if is_coarse and walds[0].number < events <= cells.clusters / _DOF_PER_SHAPE:
        found = restrictions_on(cells, leads, averages[leads].toarray())
        if found.dof >= _DOF_PER_SHAPE * events and not found.short_of_clusters:
            name = f"{count(events, 'event-time average')} of {every}"
            walds.append(_Wald.of(every if events == len(leads) else name, found, cells))
    return walds


def _event_averages(cells: Cells, leads: Ints) -> _EventAverages:
    events, position = np.unique(cells.event_times[leads], return_inverse=True)
    sizes = cells.cell_sizes[leads]
    shares = sizes / np.bincount(position, sizes)[position]
    shape = (len(cells.joint.estimates), len(events))
    return _EventAverages(events, sparse.csr_array((shares, (leads, position)), shape))


def _dof(cells: Cells, weights: sparse.csr_array, variances: Floats) -> Floats:
    """Satterthwaite's, for averages that have at most one cell of each stratum.

    None is taken to be known better than the overall effect is.
    """
    on_cells = weights[: len(cells.times)]
    squares = on_cells * on_cells
    target = cells.target
    treated = ratio(target.variance @ squares, variances).clip(max=1.0)
    of_treated = ratio(ratio(target.variance**2, target.dof) @ (squares * squares), variances**2)
    of_controls = (1 - treated) ** 2 / (cells.comparisons.dof @ on_cells)
    most = min(max(cells.clusters - 1, 1), cells.joint.dof)
    return np.clip(ratio(1.0, of_treated + of_controls), 1.0, most)


def _drift_and_dip(times: Floats, bases: Floats) -> Floats:
    """Weights on one cohort's leads: its path's slope, and its last period against the rest."""
    periods = np.union1d(times, bases)
    differences = 1.0 * (periods[:, None] == times) - (periods[:, None] == bases)
    shapes = np.column_stack([periods, periods == periods[-1]])
    return np.linalg.lstsq(differences, shapes - shapes.mean(axis=0), rcond=None)[0]
