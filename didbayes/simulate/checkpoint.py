"""The file from which a Monte Carlo study resumes; docs/simulation.md describes its format."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from didbayes.simulate import fingerprints

FORMAT = 2
FIELDS = ["replication", "estimator", "truth", "estimate", "sd", "low", "high", "warnings", "error"]
BOOKKEEPING = ["settings", "statistics"]


def format_of(path: Path) -> int:
    """The format of an existing file, or that of a new one."""
    if not path.exists() or path.stat().st_size == 0:
        return FORMAT
    try:
        with path.open("rb") as file:
            version = json.loads(file.readline())["didbayes_monte_carlo"]
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{path} is not a didbayes checkpoint; choose another file.") from None
    if version not in range(1, FORMAT + 1):
        raise ValueError(f"{path} has format {version}, which needs a newer didbayes.")
    return int(version)


class Checkpoint:
    """JSON lines: a header that identifies the study, then one record per fit.

    `records` are the stored fits that this study can use. A file stays in its own format.
    """

    def __init__(
        self,
        path: Path,
        version: int,
        seed: int,
        alpha: float,
        first_frame: pd.DataFrame,
        estimators: Mapping[str, Any],
        statistics: Any,
    ) -> None:
        self._path = path
        self._version = version
        self._settings = {k: fingerprints.of_estimator(v, version) for k, v in estimators.items()}
        self._statistics = statistics and fingerprints.of_statistics(statistics)
        study = {
            "seed": seed,
            "alpha": alpha,
            "design": fingerprints.of_frame(first_frame, version),
        }
        self.records: list[dict[str, Any]] = []
        if not path.exists() or path.stat().st_size == 0:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._write([{"didbayes_monte_carlo": version} | study])
            return
        # What follows the last newline is a record that an interruption cut short.
        complete, _, cut_short = path.read_bytes().rpartition(b"\n")
        try:
            header, *stored = map(json.loads, complete.splitlines())
        except ValueError:
            raise ValueError(f"{path} is not a didbayes checkpoint; choose another file.") from None
        self._require_same_study(header, stored, study, float(first_frame.attrs["true_effect"]))
        if cut_short:
            with path.open("r+b") as file:
                file.truncate(len(complete) + 1)
        self.records = [
            {name: value for name, value in record.items() if name not in BOOKKEEPING}
            for record in stored
            if self._has_statistics(record)
        ]

    def append(self, records: list[dict[str, Any]]) -> None:
        statistics = {"statistics": self._statistics} if self._statistics else {}
        self._write(
            [r | {"settings": self._settings[r["estimator"]]} | statistics for r in records]
        )

    def _require_same_study(
        self, header: dict[str, Any], stored: list[Any], study: dict[str, Any], truth: float
    ) -> None:
        changed = {k for k, value in study.items() if not fingerprints.same(header.get(k), value)}
        for record in stored:
            name = record["estimator"]
            if self._settings.get(name, record["settings"]) != record["settings"]:
                changed.add(f"settings of {name!r}")
            # Format 1's fingerprint is blind to the attrs, and to any frame with an infinity.
            if record["replication"] == 0 and not fingerprints.same(record["truth"], truth):
                changed.add("design")
        if changed:
            raise ValueError(
                f"{self._path} holds another study: it differs in its "
                f"{' and '.join(sorted(changed))}. Choose another file, or delete that one."
            )

    def _has_statistics(self, record: dict[str, Any]) -> bool:
        """A fit that was stored without the statistics now asked for is made again."""
        if self._statistics is None or "error" in record:
            return True
        if self._version == 1 and "statistics" not in record:
            return not set(record) <= {*FIELDS, *BOOKKEEPING}
        return bool(record.get("statistics") == self._statistics)

    def _write(self, lines: list[dict[str, Any]]) -> None:
        with self._path.open("a", encoding="utf-8") as file:
            file.write("".join(json.dumps(line) + "\n" for line in lines))
