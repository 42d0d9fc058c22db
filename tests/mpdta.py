"""The minimum-wage panel of R's did, and what its port moderndid makes of it."""

from functools import cache

import numpy as np
import pytest
from scipy.stats import chi2

MPDTA = {"cohort": "first_treat", "time": "year", "unit": "countyreal"}
DESIGNS = [
    {"control_group": controls, "base_period": base, "anticipation": anticipation}
    for controls in ("never_treated", "not_yet_treated")
    for base in ("varying", "universal")
    for anticipation in (0, 1)
]
every_design = pytest.mark.parametrize(
    "design", DESIGNS, ids=lambda design: "-".join(map(str, design.values()))
)


@cache
def counties():
    data = pytest.importorskip("moderndid").load_mpdta().to_pandas()
    return data.rename(columns={"first.treat": "first_treat"})


def peer_fit(covariates, method, *, control_group, base_period, anticipation):
    return pytest.importorskip("moderndid").att_gt(
        data=counties(),
        yname="lemp",
        tname="year",
        idname="countyreal",
        gname="first_treat",
        xformla=f"~{covariates}",
        est_method=method,
        control_group=control_group.replace("_", ""),
        base_period=base_period,
        anticipation=anticipation,
        boot=False,
        cband=False,
    )


def estimated(errors):
    """A reference period has no standard error."""
    return np.nan_to_num(errors) > 0


def peer_wald(peer, anticipation):
    """The statistic and p-value over the cells that come before any anticipation."""
    leads = estimated(peer.se_gt) & (peer.times < peer.groups - anticipation)
    covariance = peer.vcov_analytical[np.ix_(leads, leads)] / peer.n_units
    statistic = peer.att_gt[leads] @ np.linalg.solve(covariance, peer.att_gt[leads])
    return statistic, chi2.sf(statistic, leads.sum())


def assert_matches_peer(fit, peer, atol, se_rtol):
    """Every cell and every kind of average, with their errors unless `se_rtol` is None."""
    cells = np.column_stack([peer.groups, peer.times])[estimated(peer.se_gt)]
    assert list(fit.params.index) == [f"ATT({g:.0f}, {t:.0f})" for g, t in cells]
    checks = [(fit, peer.att_gt, peer.se_gt)]
    averages = [(kind, {}) for kind in ("simple", "dynamic", "group", "calendar")]
    for kind, options in [*averages, ("dynamic", {"balance_e": 1})]:
        ours = fit.aggregate(kind, **options)
        theirs = pytest.importorskip("moderndid").aggte(
            peer, type=kind, boot=False, cband=False, **options
        )
        checks.append((ours.overall, np.array([theirs.overall_att]), np.array([theirs.overall_se])))
        if kind != "simple":
            checks.append((ours, theirs.att_by_event, theirs.se_by_event))
    for result, estimates, errors in checks:
        np.testing.assert_allclose(result.params, estimates[estimated(errors)], rtol=0, atol=atol)
        if se_rtol is not None:
            np.testing.assert_allclose(result.bse, errors[estimated(errors)], rtol=se_rtol)
