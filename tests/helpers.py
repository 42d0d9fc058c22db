import warnings

import numpy as np

from didbayes import DidBayesWarning, did_bayes

PANEL = {"cohort": "cohort", "time": "time", "unit": "unit"}
MPDTA = {"cohort": "first_treat", "time": "year", "unit": "countyreal"}


def quietly(function, *args, **kwargs):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DidBayesWarning)
        return function(*args, **kwargs)


def fit_design(data, function=did_bayes, **options):
    """Fit a frame from didbayes.simulate as it asks to be fitted."""
    return quietly(function, data.attrs["formula"], data, **(data.attrs["columns"] | options))


def assert_same(result, expected, tolerance=1e-6):
    """Estimates equal to `tolerance` of a posterior s.d., and the s.d.s alike."""
    gap = np.abs(result.params.to_numpy() - expected.params.to_numpy())
    assert np.all(gap <= tolerance * expected.bse.to_numpy()), gap / expected.bse
    np.testing.assert_allclose(result.bse, expected.bse, rtol=max(1e-3, 5 * tolerance))


def reference_cells(reference):
    cells = [cell for cell in reference["att_gt"] if cell["se"] is not None]
    return [f"ATT({c['g']}, {c['t']})" for c in cells], cells


def assert_matches(result, rows, atol, se_rtol):
    """Compare with reference rows of `att` and `se`; a reference period has no `se`."""
    rows = [row for row in rows if row["se"]]
    np.testing.assert_allclose(result.params, [row["att"] for row in rows], rtol=0, atol=atol)
    if se_rtol is not None:
        np.testing.assert_allclose(result.bse, [row["se"] for row in rows], rtol=se_rtol)


def assert_matches_everywhere(fit, reference, atol, se_rtol):
    terms, cells = reference_cells(reference)
    assert list(fit.params.index) == terms
    assert_matches(fit, cells, atol, se_rtol)
    assert_matches(fit.aggregate("simple"), [reference["simple"]], atol, se_rtol)
    aggregates = {kind: fit.aggregate(kind) for kind in ("dynamic", "group", "calendar")}
    aggregates["dynamic_balance_e1"] = fit.aggregate("event", balance_e=1)
    for name, aggregate in aggregates.items():
        assert_matches(aggregate, reference[name]["by"], atol, se_rtol)
        assert_matches(aggregate.overall, [reference[name]], atol, se_rtol)


def mpdta_options(key):
    controls, base, anticipation, _ = key.split("|")
    return MPDTA | {
        "control_group": "never_treated" if controls == "nevertreated" else "not_yet_treated",
        "base_period": base,
        "anticipation": int(anticipation[-1]),
    }


MPDTA_DESIGNS = [
    f"{controls}|{base}|ant{anticipation}"
    for controls in ("nevertreated", "notyettreated")
    for base in ("varying", "universal")
    for anticipation in (0, 1)
]
