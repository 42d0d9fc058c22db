"""Results do not depend on the workers, and progress shows only to a person."""

import io
import re
import sys
import time
import tracemalloc

import joblib
import pandas as pd
import pytest
from helpers import fit_design

from didbayes import progress as bars
from didbayes import simulate

DATA = simulate.staggered()


def assert_serial_draws(result):
    pd.testing.assert_frame_equal(result.draws, fit_design(DATA).draws, check_exact=True)


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_local_workers(backend):
    with joblib.parallel_config(backend=backend):
        assert_serial_draws(fit_design(DATA, n_jobs=2))


@pytest.mark.filterwarnings("ignore")
def test_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "dashboard_address": None,
        "host": "127.0.0.1",
    }
    with (
        distributed.LocalCluster(**settings) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        result = fit_design(DATA)
        executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
        study = simulate.monte_carlo(simulate.weak_signal, replications=4)
    assert len(executed) == 2 and sum(executed.values()) > 0
    assert_serial_draws(result)
    serial = simulate.monte_carlo(simulate.weak_signal, replications=4)
    pd.testing.assert_frame_equal(study.replications, serial.replications, check_exact=True)


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Logger:
    """A stream with no isatty."""

    def __init__(self):
        self.lines = []
        self.write = self.lines.append

    def getvalue(self):
        return "".join(self.lines)


@pytest.mark.parametrize(
    ("stream", "progress", "quiet_seconds", "shown"),
    [
        (Terminal, "auto", 0, True),
        (Terminal, "auto", 600, False),
        (Terminal, False, 0, False),
        (io.StringIO, "auto", 0, False),
        (io.StringIO, True, 600, True),
        (Logger, "auto", 0, False),
    ],
)
def test_progress_bar(monkeypatch, stream, progress, quiet_seconds, shown):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(bars, "_QUIET_SECONDS", quiet_seconds)
    fit_design(DATA, progress=progress)
    assert ("cohort" in sys.stderr.getvalue()) == shown


QUESTIONS = {
    "aggregate": lambda fit, event: fit.aggregate(),
    "pretrend_test": lambda fit, event: fit.pretrend_test(),
    "relax_parallel_trends": lambda fit, event: event.relax_parallel_trends(),
    "sensitivity": lambda fit, event: event.sensitivity("smoothness"),
    "summary": lambda fit, event: event.summary(),
}


@pytest.mark.parametrize("name", QUESTIONS)
@pytest.mark.parametrize("progress", ["auto", False])
def test_a_question_shows_one_bar_as_its_fit_would(monkeypatch, name, progress):
    fit = fit_design(DATA, progress=progress)
    event = fit.aggregate("event")
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(bars, "_QUIET_SECONDS", 0)
    QUESTIONS[name](fit, event)
    assert set(re.findall(r"didbayes, (\w+)", sys.stderr.getvalue())) == (
        {name} if progress else set()
    )


def test_every_stage_of_a_fit_is_named(monkeypatch):
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    fit_design(DATA, progress=True)
    stages = dict.fromkeys(re.findall(r"didbayes, (\w+)", sys.stderr.getvalue()))
    assert list(stages) == ["reading", "planning", "finding", "joining"]


def test_the_bar_appears_during_a_single_long_step(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(bars, "_QUIET_SECONDS", 0.05)
    with bars.progress_shown("auto", "waiting"):
        for _ in range(500):
            if sys.stderr.getvalue():
                break
            time.sleep(0.02)
    assert "didbayes, waiting [00:" in sys.stderr.getvalue()


def test_draws_by_units_is_never_allocated():
    data = simulate.smooth(3000)
    tracemalloc.start()
    fit_design(data, draws=20_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_000 * 1500 * 8 / 2


def test_a_randomization_test_on_separate_dask_processes():
    distributed = pytest.importorskip("dask.distributed")
    fit = fit_design(simulate.staggered(60, periods=4, cohorts=(3, 4)))
    expected = fit.randomization_test(19)
    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.Client(n_workers=2, processes=True, **settings) as client,
        joblib.parallel_config(backend="dask"),
    ):
        found = fit.randomization_test(19)
        executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
    pd.testing.assert_frame_equal(found.tidy(), expected.tidy())
    assert found.pvalue == expected.pvalue and sum(executed.values()) > 0
