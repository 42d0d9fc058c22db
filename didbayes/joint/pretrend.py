"""A Wald check that the effects before treatment are zero, sound with few clusters."""

from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc

from didbayes.arrays import Floats
from didbayes.errors import count
from didbayes.joint.cells import Cells
from didbayes.joint.leads import Candidate, finest_supported

# The drift and the last step are the two things most worth seeing, so they need fewer than cells.
_DOF_PER_SHAPE = 10


@dataclass(frozen=True)
class PretrendTest:
    """The result of `pretrend_test()`.

    Attributes
    ----------
    statistic : float
        The Wald statistic.
    df : int
        The number of restrictions tested.
    pvalue : float
        From Hotelling's F approximation, which allows for the noise in the covariance.
    df_covariance : float
        The effective degrees of freedom of that covariance.
    n_cells : int
        The number of pre-treatment cells used.
    tested : str
        What the restrictions are: the cells, or averages of them where the clusters are too few
        to estimate the cells' covariance.
    """

    statistic: float
    df: int
    pvalue: float
    df_covariance: float
    n_cells: int
    tested: str

    def __str__(self) -> str:
        return (
            f"Pre-trend check on {self.tested}: Wald statistic {self.statistic:.2f}, "
            f"df {self.df}, p = {self.pvalue:.3f}"
        )


def check_pretrend(cells: Cells) -> PretrendTest:
    """Test the finest combinations of the leads that the clusters can support."""
    leads = cells.leads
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
    tested, found = finest_supported(cells, every, sizes, coarse, overall_dof)
    number = found.weights.shape[1]
    statistic = float(((cells.joint.estimates @ found.weights) ** 2).sum())
    spare = max(found.dof - number + 1, 1.0)
    pvalue = float(fdtrc(number, spare, statistic * spare / found.dof / number))
    return PretrendTest(statistic, number, pvalue, found.dof, len(leads), tested.name)


def _drift_and_dip(times: Floats, bases: Floats) -> Floats:
    """Weights on one cohort's leads: its path's slope, and its last period against the rest."""
    periods = np.union1d(times, bases)
    differences = 1.0 * (periods[:, None] == times) - (periods[:, None] == bases)
    shapes = np.column_stack([periods, periods == periods[-1]])
    return np.linalg.lstsq(differences, shapes - shapes.mean(axis=0), rcond=None)[0]
