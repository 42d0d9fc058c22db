"""The designs against their definitions, and the Monte Carlo runner."""

import json
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import fit_design

from didbayes import GP, DataError, DidBayesWarning, did_classic, simulate

OR = {"OR": {"method": "or", "draws": 200}}
SMALL = partial(simulate.weak_signal, 80)


def test_paper_designs_have_standardised_covariates_and_the_tables_ols_bias():
    for number, bias in ((1, 0.0), (2, 0.0), (3, -1.35), (4, -5.15), (5, -2.62)):
        data = simulate.paper_dgp(number, 100_000, version="replication")
        covariates = data.filter(like="x")
        np.testing.assert_allclose(
            [covariates.mean(), covariates.std()],
            np.outer([0, 1], np.ones(covariates.shape[1])),
            atol=0.02,
        )
        fit = fit_design(data, did_classic, method="or")
        assert fit.params.item() == pytest.approx(bias, abs=4 * fit.bse.item())


def test_the_printed_covariates():
    data, latent = (
        simulate.paper_dgp(4, 50_000, seed=1),
        np.random.default_rng(1).standard_normal((50_000, 4)),
    )
    v1, v2, v3, v4 = latent.T
    raw = np.array(
        [
            np.exp(v1 / 2),
            10 + v2 / (1 + np.exp(v1 / 2)),
            (0.6 + v1 * v3 / 25) ** 3,
            (20 + v2 + v4) ** 2,
        ]
    ).T
    np.testing.assert_allclose(
        data.filter(like="x"), (raw - raw.mean(axis=0)) / raw.std(axis=0), atol=0.02, rtol=0.02
    )


def test_error_variants():
    def errors(kind):
        data = simulate.paper_dgp(1, 50_000, errors=kind)
        return data, data["dy"] - 210 - data.filter(like="x") @ [27.4, 13.7, 13.7, 13.7]

    data, noise = errors("chi_squared")
    assert noise.var() == pytest.approx(2, rel=0.04) and noise.kurt() == pytest.approx(2, abs=0.4)
    data, noise = errors("heteroskedastic")
    assert (noise**2 / (1 + (data.filter(like="x") ** 2).sum(axis=1) / 8)).mean() == pytest.approx(
        1, rel=0.03
    )
    data, noise = errors("clustered")
    # The second error is drawn apart for the two arms, which halves its shared part.
    assert noise.groupby(data["cluster"]).mean().var() == pytest.approx(0.55 + 0.35, rel=0.08)
    weak, usual = (simulate.paper_dgp(2, weak_overlap=weak)["score"] for weak in (True, False))
    np.testing.assert_allclose(weak / (1 - weak), (usual / (1 - usual)) ** 2)


@pytest.mark.parametrize("clusters", [None, 20_000])
def test_staggered_truth_is_the_mean_of_the_unit_effects(clusters):
    treated, untreated = (
        simulate.staggered(60_000, effect=e, clusters=clusters) for e in (2.0, 0.0)
    )
    on = treated[treated["cohort"] > 0].assign(effect=treated["y"] - untreated["y"])
    event = on["time"] - on["cohort"]
    assert on.loc[event >= 0, "effect"].mean() == pytest.approx(
        treated.attrs["true_effect"], rel=0.015
    )
    assert on["effect"].groupby(event).mean().to_dict() == pytest.approx(
        treated.attrs["true_event_study"], rel=0.02
    )


@pytest.mark.parametrize("family", ["poisson", "bernoulli", "exponential"])
def test_family_truth(family):
    data = simulate.outcome_family(family, 40_000)
    fit = fit_design(data, family="gaussian")
    assert fit.params.item() == pytest.approx(data.attrs["true_effect"], abs=4 * fit.bse.item())


def test_sizes_of_the_fixed_designs():
    assert list(simulate.few_treated().groupby("cohort")["unit"].nunique()) == [40, 1, 2, 3]
    assert (
        simulate.treated_by_cluster(treated_share=0.8).groupby("cluster")["treat"].mean().sum()
        == 48
    )


def test_summary_figures():
    study = simulate.monte_carlo(SMALL, OR, replications=20, alpha=0.5)
    rows, figures = study.replications, study.summary().loc["OR"]
    covered = ((rows["low"] < 0) & (rows["high"] > 0)).mean()
    assert figures["bias"] == pytest.approx(rows["estimate"].mean())
    assert figures["bias_se"] == pytest.approx(rows["estimate"].std() / np.sqrt(20))
    assert figures["rmse"] == pytest.approx(np.sqrt(np.mean(rows["estimate"] ** 2)))
    assert (figures["coverage"], figures["coverage_se"]) == pytest.approx(
        (covered, np.sqrt(covered * (1 - covered) / 19))
    )
    assert 0 < covered < 1


def test_resuming_after_an_interruption_and_workers_change_nothing(tmp_path):
    path, whole = tmp_path / "study.jsonl", simulate.monte_carlo(SMALL, OR, replications=6)
    simulate.monte_carlo(SMALL, OR, replications=4, checkpoint=path)
    path.write_bytes(path.read_bytes()[:-20])
    seeds = []

    def counted(seed):
        seeds.append(seed)
        return SMALL(seed=seed)

    resumed = simulate.monte_carlo(counted, OR, replications=6, checkpoint=path)
    assert len(seeds) == 1 + 3  # One to recognise the design, and the three that were lacking.
    pd.testing.assert_frame_equal(resumed.replications, whole.replications)
    pd.testing.assert_frame_equal(
        simulate.monte_carlo(SMALL, OR, replications=6, n_jobs=2).replications, whole.replications
    )
    assert [json.loads(line).get("replication") for line in path.read_text().splitlines()] == [
        None,
        *range(6),
    ]


@pytest.mark.parametrize(
    ("design", "estimators", "options", "message"),
    [
        (SMALL, OR, {"seed": 1}, "seed"),
        (simulate.smooth, OR, {}, "design"),
        (SMALL, {"OR": {}}, {}, "settings of 'OR'"),
    ],
)
def test_a_checkpoint_of_another_study_is_refused(tmp_path, design, estimators, options, message):
    simulate.monte_carlo(SMALL, OR, replications=1, checkpoint=tmp_path / "a")
    with pytest.raises(ValueError, match=message):
        simulate.monte_carlo(
            design, estimators, replications=1, checkpoint=tmp_path / "a", **options
        )


def test_a_foreign_file_is_left_alone(tmp_path):
    (tmp_path / "a").write_text("my,data\n1,2")
    with pytest.raises(ValueError, match="not a didbayes checkpoint"):
        simulate.monte_carlo(SMALL, OR, replications=1, checkpoint=tmp_path / "a")
    assert (tmp_path / "a").read_text() == "my,data\n1,2"


def test_a_stored_checkpoint_of_format_1_opens_whole(tmp_path):
    stored = (Path(__file__).parent / "checkpoint_format_1.jsonl").read_text()
    (tmp_path / "a").write_text(stored)
    study = simulate.monte_carlo(SMALL, OR, replications=2, checkpoint=tmp_path / "a")
    assert list(study.replications["estimate"]) == [
        json.loads(line)["estimate"] for line in stored.splitlines()[1:]
    ]
    assert (tmp_path / "a").read_text() == stored


def test_failed_fits_are_counted():
    def fussy(data, seed):
        if data["dy"].iloc[0] > 0:
            raise DataError("refused")
        return fit_design(data)

    with pytest.warns(DidBayesWarning, match="refused"):
        figures = simulate.monte_carlo(SMALL, {"fussy": fussy}, replications=8).summary().iloc[0]
    assert 0 < figures["failed"] == 8 - figures["replications"]


def test_a_checkpoint_of_format_1_resumes_on_its_own_data(tmp_path):
    lines = (Path(__file__).parent / "checkpoint_format_1.jsonl").read_text().splitlines(True)
    (tmp_path / "a").write_text("".join(lines[:2]))
    seeds = []

    def design(seed):
        seeds.append(seed)
        return SMALL(seed=seed)

    first, again = (
        simulate.monte_carlo(design, OR, replications=2, checkpoint=tmp_path / "a") for _ in "12"
    )
    assert seeds[1] == 2918264622725855778 and len(seeds) == 3  # The seed that the release gave it.
    pd.testing.assert_frame_equal(first.replications, again.replications)


def test_format_1_remembers_a_process_as_it_was_printed(tmp_path):
    stored = (Path(__file__).parent / "checkpoint_format_1.jsonl").read_text()
    printed = (
        "('gp', GP(solver='auto', pooling='cell', lengthscales=None, signal_sd=None, "
        "noise_sd=None, mean=None, adjustment=1.0, max_rank=1500)), ('method'"
    )
    (tmp_path / "a").write_text(stored.replace("('method'", printed))
    estimators = {"OR": OR["OR"] | {"gp": GP(pooling="cell")}}
    study = simulate.monte_carlo(SMALL, estimators, replications=2, checkpoint=tmp_path / "a")
    assert study.replications["sd"][0] == 0.3305235684059193


def never_is_infinite(seed, effect=0.0, formula="y ~ x1", sign=1, label="a"):
    data = simulate.staggered(60, periods=3, cohorts=(3,), effect=effect, seed=seed)
    data["cohort"] = np.where(data["cohort"] == 0, np.inf, data["cohort"])
    data["y"], data["label"] = sign * data["y"], label
    data.attrs["formula"] = formula
    return data


@pytest.mark.parametrize(
    "change", [{"effect": 5.0}, {"formula": "y ~ 1"}, {"sign": -1}, {"label": "b"}]
)
def test_a_checkpoint_tells_similar_designs_apart(tmp_path, change):
    run = partial(simulate.monte_carlo, estimators=OR, replications=1, checkpoint=tmp_path / "a")
    assert run(never_is_infinite).replications.equals(run(never_is_infinite).replications)
    with pytest.raises(ValueError, match="differs in its design"):
        run(partial(never_is_infinite, **change))


def test_a_checkpoint_tells_bound_arguments_apart(tmp_path):
    def classical(method, data, seed):
        return fit_design(data, did_classic, method=method)

    run = partial(simulate.monte_carlo, SMALL, replications=1, checkpoint=tmp_path / "a")
    run({"linear": partial(classical, "or")})
    with pytest.raises(ValueError, match="settings of 'linear'"):
        run({"linear": partial(classical, "ipw")})


def test_fits_stored_without_the_statistics_are_made_again(tmp_path):
    run = partial(simulate.monte_carlo, SMALL, OR, checkpoint=tmp_path / "a")
    run(replications=2)
    rows = run(replications=3, statistics=lambda f, _: {"extra": f.bse.item()}).replications
    assert list(rows["extra"]) == list(rows["sd"])
    rows = run(replications=3, statistics=lambda f, _: {"extra": f.params.item()}).replications
    assert list(rows["extra"]) == list(rows["estimate"])
    assert "extra" not in run(replications=4).summary()


def test_seeds_are_distinct_and_suit_legacy_generators():
    seeds = []

    def design(seed):
        seeds.append(seed)
        return SMALL(seed=np.random.RandomState(seed).randint(1000))

    simulate.monte_carlo(design, OR, replications=5)
    assert len(set(seeds)) == 5
