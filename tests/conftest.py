import json
import os
from pathlib import Path

import pandas as pd
import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
# The workers of `pytest -n` inherit it. With a thread for each core, they would slow each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def shared():
    """Read a data set or its reference values; they are not part of the repository."""

    def read(name):
        path = SHARED / name
        if not path.exists():
            pytest.skip(f"../shared/data/{name} is absent")
        return json.loads(path.read_text()) if name.endswith(".json") else pd.read_csv(path)

    return read


def pytest_addoption(parser):
    parser.addoption(
        "--all-combinations",
        action="store_true",
        help="run tests/combinations on every combination, and not on a seeded few",
    )
