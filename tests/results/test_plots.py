"""Plots show the result's own numbers."""

import numpy as np
import pytest
from helpers import fit_design

from didbayes import compare, did_bayes, did_classic, simulate

pyplot = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def fit():
    return fit_design(simulate.staggered(effect=1.0))


def lines(ax):
    ax.figure.canvas.draw()
    return {line.get_label(): line for line in ax.lines}


def test_event_study(fit):
    event = fit.aggregate("event")
    ax = event.plot(alpha=0.1)
    before, after, reference = (
        lines(ax)[name] for name in ("Before treatment", "After treatment", "Reference period")
    )
    np.testing.assert_array_equal([*before.get_ydata(), *after.get_ydata()], event.params)
    assert list(reference.get_xydata()[0]) == [-1, 0]
    assert before.get_marker() != after.get_marker()  # They differ without colour too.
    band, interval = (np.array(part.get_segments())[:, :, 1] for part in ax.collections[:2])
    np.testing.assert_allclose(band, event.conf_int(0.1, simultaneous=True)[:3])
    np.testing.assert_allclose(interval, event.conf_int(0.1)[:3])


def test_cells_by_cohort_or_on_the_users_axes(fit):
    panels = fit.plot().figure.axes
    assert [panel.get_title("left") for panel in panels] == ["Cohort 3", "Cohort 4", "Cohort 5"]
    np.testing.assert_array_equal(lines(panels[2])["After treatment"].get_ydata(), fit.params[-2:])
    ax = pyplot.subplots()[1]
    assert fit.plot(ax) is ax and "Cohort 5" in lines(ax)


@pytest.mark.parametrize("kind", ["cohort", "calendar"])
def test_other_aggregates(fit, kind):
    np.testing.assert_array_equal(
        lines(fit.aggregate(kind).plot())["Estimate"].get_ydata(), fit.aggregate(kind).params
    )


@pytest.mark.parametrize("function", [did_bayes, did_classic])
def test_density_overlap_and_forest_with_dollars_in_labels(function):
    fit = function(
        "`$y^$` ~ x1", simulate.smooth(300).rename(columns={"dy": "$y^$"}), treat="treat"
    )
    x, height = next(iter(lines(fit.plot()).values())).get_data()
    assert np.diff(x) @ height[1:] == pytest.approx(1, abs=0.01)
    heights = [bar.get_height() for bar in fit.plot_overlap().patches]
    assert (sum(heights[:40]), sum(heights[40:])) == pytest.approx((1, -1))
    ax = compare({"$a^$": fit, "_b": fit}).plot()
    assert list(next(iter(lines(ax).values())).get_xdata()) == [fit.params.item()] * 2


def test_event_studies_share_an_axis(fit):
    event = fit.aggregate("event")
    studies = {"Relaxed": event.relax_parallel_trends(), "Usual": event}
    drawn = lines(compare(studies).plot())
    for (name, study), shift in zip(studies.items(), (-0.1, 0.1), strict=True):
        expected = study.tidy()[["event_time", "estimate"]] + np.array([shift, 0])
        np.testing.assert_allclose(drawn[name].get_xydata(), expected)


def test_balance_in_short(fit):
    cells = fit.tidy().query("event_time >= 0")
    gaps = fit.balance().loc[cells["term"], "std_diff_after"].unstack().loc[cells["term"]]
    short = fit.balance(short=True)
    np.testing.assert_allclose(short["std_diff_after"], np.average(gaps, 0, cells["n_treated"]))
    np.testing.assert_allclose(short["largest_after"], gaps.abs().max())
    after = lines(fit.plot_balance())["After weighting"]
    np.testing.assert_array_equal(after.get_xdata(), short["std_diff_after"])


def test_relaxed_and_bounded_trends(fit):
    event = fit.aggregate("event")
    relaxed, bounds = event.relax_parallel_trends(0.2, 0.0), event.sensitivity(bounds=[0, 1])
    drawn = lines(relaxed.plot())
    np.testing.assert_array_equal(drawn["Relaxed, with 95% interval"].get_ydata(), relaxed.params)
    np.testing.assert_allclose(drawn["Violation, with 95% fan"].get_ydata(), 0.2 * np.arange(5))
    segments = np.array(bounds.plot().collections[-1].get_segments())[:, :, 1]
    np.testing.assert_allclose(segments, bounds.tidy()[["conf_low", "conf_high"]])


@pytest.mark.parametrize("rounded", [False, True])
def test_curves_and_levels(rounded):
    data = simulate.varying_effect(n=200, along="dose")
    data["dose"] = np.ceil(data["dose"]) if rounded else data["dose"]
    response = fit_design(data).dose_response()
    np.testing.assert_array_equal(lines(response.plot())["Estimate"].get_ydata(), response.params)
