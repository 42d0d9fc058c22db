"""What a treated mean borrows along with its effect, in closed form."""

import numpy as np
import pytest

from didbayes.joint.estimates import ByCluster
from didbayes.variance.borrowing import Borrowing, Source
from didbayes.variance.rule import Variance
from didbayes.variance.totals import Totals

DOF, MODEL_WORTH, AS_NOISY = 3.0, 10.0, 10.0


def cohort(number, direct_variance, floored):
    """Four clusters, to which the model gives a variance of one."""
    clusters = 4 * number + np.arange(4)
    unit = ByCluster(clusters, np.array([[0.5], [-0.5], [0.5], [-0.5]]))
    totals = Totals(
        direct=np.array([direct_variance]),
        borrowed=np.ones(1),
        controls=np.ones(1),
        direct_dof=np.array([DOF]),
        controls_dof=np.array([30.0]),
        model_dof=np.array([30.0]),
        model_worth=np.array([MODEL_WORTH]),
        skewness=np.zeros(1),
        floored=np.array([floored]),
    )
    variance = Variance(
        direct=unit.times(np.sqrt(direct_variance)),
        borrowed=unit,
        controls=unit,
        remainder=unit.subset(np.zeros(4, dtype=bool)),
        inflation=np.ones(1),
        borrowers={},
        totals=totals,
    )
    return Source(np.array([number]), variance, number, np.array([number]), np.zeros(1, dtype=int))


@pytest.mark.parametrize("floored", [False, True])
def test_a_mean_covaries_with_the_part_of_the_variance_that_residuals_show(floored):
    """The mean's errors are twice the effect's. The model and the prior say nothing of it."""
    own, other = 0.6, 3.0
    sources = [cohort(0, own, floored), cohort(1, other, floored)]
    influences = [source.variance.direct.times(2.0) for source in sources]
    terms = Borrowing(sources).terms_of_means(influences)[0]

    noisier = (AS_NOISY + DOF * other) / (AS_NOISY + DOF)
    weight = DOF / (DOF + MODEL_WORTH)
    direct = 0.0 if floored else weight * own
    total = noisier if floored else direct + (1 - weight) * noisier
    shown = weight * own + (total - weight * own) * DOF * other / (AS_NOISY + DOF * other)
    pattern = sources[0].variance.borrowed.values[:, 0]
    covariance = pattern @ (
        np.sqrt(direct) * terms.direct.values + np.sqrt(total - direct) * terms.with_effect.values
    )
    assert covariance.item() == pytest.approx(2 * shown)
    assert sum(term.squares().item() for term in terms) == pytest.approx(4 * shown)
