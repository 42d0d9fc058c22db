"""The file from which a Monte Carlo study resumes; docs/simulation.md describes its format."""

import json
import math
from pathlib import Path
from typing import Any

FORMAT = 1


class Checkpoint:
    """JSON lines: a header that identifies the study, then one record per fit."""

    def __init__(self, path: Path, study: dict[str, Any], settings: dict[str, str]) -> None:
        self._path = path
        self.records: list[dict[str, Any]] = []
        if not path.exists() or path.stat().st_size == 0:
            path.parent.mkdir(parents=True, exist_ok=True)
            self.append([{"didbayes_monte_carlo": FORMAT} | study])
            return
        # What follows the last newline is a record that an interruption cut short.
        complete, _, cut_short = path.read_bytes().rpartition(b"\n")
        try:
            header, *self.records = map(json.loads, complete.splitlines())
            version = header["didbayes_monte_carlo"]
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"{path} is not a didbayes checkpoint; choose another file.") from None
        if version != FORMAT:
            raise ValueError(f"{path} has format {version}, which needs a newer didbayes.")
        changed = [name for name, value in study.items() if not _same(header.get(name), value)]
        changed += sorted(
            {
                f"settings of {record['estimator']!r}"
                for record in self.records
                if settings.get(record["estimator"], record["settings"]) != record["settings"]
            }
        )
        if changed:
            raise ValueError(
                f"{path} holds another study: it differs in its {' and '.join(changed)}. Choose "
                "another file, or delete that one."
            )
        if cut_short:
            with path.open("r+b") as file:
                file.truncate(len(complete) + 1)

    def append(self, records: list[dict[str, Any]]) -> None:
        with self._path.open("a", encoding="utf-8") as file:
            file.write("".join(json.dumps(record) + "\n" for record in records))


def _same(stored: Any, current: Any) -> bool:
    if isinstance(current, float) and isinstance(stored, float):
        return math.isclose(stored, current, rel_tol=1e-9)  # Machines round differently.
    return bool(stored == current)
