"""Saved results open whole, in another process and in later versions. Bad files get an error."""

import dataclasses
import datetime as dt
import hashlib
import json
import pickle
import subprocess
import sys
import tracemalloc
import zipfile
from decimal import Decimal
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, long_panel, quietly
from write_examples import DESIGN_NAMES, figures, small_fit

from didbayes import DataError, did_bayes, join, load
from didbayes.saving.schema import SCHEMAS

HERE = Path(__file__).parent
EXPECTED = json.loads((HERE / "format_1" / "expected.json").read_text())
DATA = long_panel(36, range(1, 6), (0, 3, 4))
REPORT = """
import pickle, sys, warnings
from matplotlib import pyplot
from didbayes import DataError, join, load

def report(fit):
    found = {"summary": fit.summary().as_text(), "joined": join([fit, fit.aggregate()]).draws}
    for name in ("plot", "plot_trends", "plot_treatment", "plot_paths"):
        try:
            ax = getattr(fit, name)()
        except DataError:
            continue
        found[name] = [line.get_xydata() for line in ax.lines]
        found[name] += [image.get_array().filled(-1) for image in ax.images]
        pyplot.close("all")
    return found

if __name__ == "__main__":
    sys.stdout.buffer.write(pickle.dumps([report(load(path)) for path in sys.argv[1:]]))
"""


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.didbayes"
    did_bayes("y ~ 1", DATA, **LONG | {"draws": 100}).save(path)
    return path


def members_of(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def rewrite(path, members, header=None, compression=zipfile.ZIP_STORED):
    """With a checksum that fits, as a forger would give it."""
    digest = hashlib.sha256(members["records.json"] + members["arrays.bin"]).hexdigest()
    header = json.loads(members["header.json"]) | {"sha256": digest} | (header or {})
    with zipfile.ZipFile(path, "w", compression) as archive:
        for name, content in (members | {"header.json": json.dumps(header)}).items():
            archive.writestr(name, content)
    return path


@pytest.mark.parametrize("name", EXPECTED)
def test_files_of_format_1_still_give_their_figures(name):
    result = load(HERE / "format_1" / f"{name}.didbayes")
    found = quietly(figures, result)
    assert found.keys() >= EXPECTED[name].keys() and result.summary().as_text()
    for question, columns in EXPECTED[name].items():
        for column, values in columns.items():
            np.testing.assert_allclose(found[question][column], values, 1e-7, 1e-9, True, question)


def test_every_design_and_kind_of_record_has_such_a_file():
    assert set(DESIGN_NAMES) <= EXPECTED.keys()
    files = (members_of(path)["records.json"] for path in HERE.glob("format_*/*.didbayes"))
    kinds = {record["kind"] for text in files for record in json.loads(text)}
    assert kinds == {"array", *(schema.kind for schema in SCHEMAS)}


def test_the_schema_has_every_field_of_its_classes():
    for schema in SCHEMAS:
        declared = getattr(schema.cls, "_fields", None)
        if dataclasses.is_dataclass(schema.cls):
            declared = [field.name for field in dataclasses.fields(schema.cls)]
        stored = {schema.attribute(name) for name in schema.names.split()}
        assert set(declared or []) - stored <= {"size", "stored", "make"}, schema.kind


def test_another_process_gives_the_same_summaries_plots_and_joins(tmp_path):
    pytest.importorskip("matplotlib")
    fits = {tmp_path / name: small_fit(name) for name in DESIGN_NAMES}
    for path, fit in fits.items():
        fit.save(path)
    run = subprocess.run([sys.executable, "-c", REPORT, *fits], capture_output=True, check=True)
    namespace = {"__name__": "here"}
    exec(REPORT, namespace)
    for fit, found in zip(fits.values(), pickle.loads(run.stdout), strict=True):
        expected = quietly(namespace["report"], fit)
        assert found.pop("summary") == expected.pop("summary") and found.keys() == expected.keys()
        np.testing.assert_allclose(found.pop("joined"), expected.pop("joined"), atol=1e-5)
        for name, lines in expected.items():
            for ours, theirs in zip(found[name], lines, strict=True):
                np.testing.assert_allclose(ours, theirs, atol=1e-9)


def test_the_draws_do_not_depend_on_numpys_streams(saved):
    expected = load(saved).aggregate("event").relative(log=True).draws
    with mock.patch("numpy.random.default_rng", side_effect=AssertionError):
        pd.testing.assert_frame_equal(
            load(saved).aggregate("event").relative(log=True).draws, expected
        )


@pytest.mark.parametrize(
    ("period", "unit"),
    [
        (lambda t: pd.Timestamp(2020, t, 1), lambda i: f"é {i}"),
        (lambda t: pd.Timestamp(2020, t, 1, tz="Europe/Paris"), Decimal),
        (lambda t: dt.date(2000 + t, 1, 1), lambda i: 2**60 + i),
        (lambda t: pd.Period(f"2020-{t}", "M"), lambda i: i / 2),
    ],
)
def test_labels_keep_their_types(period, unit, tmp_path):
    data = DATA.assign(t=DATA["t"].map(period), id=DATA["id"].map(unit))
    data["half"] = pd.cut(DATA["id"] // 3 % 2, 2)
    fit = quietly(did_bayes, "y ~ 1", data, treat="on", time="t", unit="id", by="half", draws=100)
    fit.save(tmp_path / "fit")
    loaded = load(tmp_path / "fit")
    for ask in (lambda f: f.tidy(), lambda f: f.paths(), lambda f: f.heterogeneity().tidy()):
        pd.testing.assert_frame_equal(ask(loaded), ask(fit))
    pd.testing.assert_series_equal(loaded.control_weights(), fit.control_weights())
    gap = join([fit, loaded]).contrast({"(1): ATT": 1, "(2): ATT": -1})
    assert gap.bse.item() < 1e-4 * fit.aggregate().bse.item()


def test_no_outcome_of_a_row_is_in_the_file_and_no_formula_is_run(saved, tmp_path):
    members = members_of(saved)
    assert not any(value.tobytes() in members["arrays.bin"] for value in DATA["y"].to_numpy())
    marker = tmp_path / "ran"
    code = json.dumps(f"y ~ I(open('{marker}', 'w'))").encode()
    members["records.json"] = members["records.json"].replace(b'"y ~ 1"', code)
    loaded = load(rewrite(tmp_path / "forged", members))
    assert "open(" in loaded.model.formula and loaded.summary() and not marker.exists()


def test_a_failed_save_leaves_the_old_file(saved, tmp_path):
    target = tmp_path / "fit"
    target.write_text("old")
    with mock.patch("os.fsync", side_effect=OSError("full")), pytest.raises(OSError, match="full"):
        load(saved).save(target)
    assert target.read_text() == "old" and list(tmp_path.iterdir()) == [target]
    with pytest.raises(ValueError, match="name of a table"):
        load(saved).save(tmp_path / "fit.tex")


def test_foreign_newer_and_oversized_files(saved, tmp_path):
    members = members_of(saved)
    (tmp_path / "pickle").write_bytes(pickle.dumps([1]))
    np.savez(tmp_path / "other.npz", a=[1])
    bomb = members | {"arrays.bin": bytes(10**8)}
    for path, message in [
        (tmp_path / "pickle", "A pickle is never opened"),
        (tmp_path / "other.npz", "not a result that didbayes has saved"),
        (rewrite(tmp_path / "newer", members, {"format": 2}), "format 2.*Upgrade didbayes"),
        (rewrite(tmp_path / "changed", members, {"sha256": "0"}), "damaged or cut short"),
        (rewrite(tmp_path / "bomb", bomb, None, zipfile.ZIP_DEFLATED), "oversized"),
    ]:
        with pytest.raises(DataError, match=message):
            load(path)


def damage(content, rng):
    place = rng.integers(len(content) if rng.random() < 0.5 else 400) * rng.choice([1, -1])
    changed = bytearray(content)
    changed[place] ^= rng.integers(1, 256)
    return [bytes(changed), content[:place], content[:place] + rng.bytes(9) + content[place:]]


def forge(node, rng):
    """Replace one value somewhere in the records."""
    while True:
        key = rng.choice(list(node)) if isinstance(node, dict) else rng.integers(len(node))
        if not (isinstance(node[key], dict | list) and node[key] and rng.random() < 0.85):
            break
        node = node[key]
    values = [
        None,
        -1,
        10**12,
        "os.system",
        "|O",
        [],
        [10**9] * 2,
        {"record": 10**6},
        {"record": 0},
    ]
    node[key] = values[rng.integers(len(values))]


def test_damaged_files_never_crash_or_allocate(saved, tmp_path):
    rng, path, members = np.random.default_rng(0), tmp_path / "damaged", members_of(saved)
    expected, refused = load(saved).params, 0
    tracemalloc.start()
    for _ in range(150):
        for content in damage(saved.read_bytes(), rng):
            path.write_bytes(content)
            try:
                pd.testing.assert_series_equal(load(path).params, expected)
            except DataError:
                refused += 1
        records = json.loads(members["records.json"])
        forge(records, rng)
        try:
            load(rewrite(path, members | {"records.json": json.dumps(records).encode()}))
        except DataError:
            refused += 1
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert refused > 450 and peak < 50 * saved.stat().st_size + 10**7
