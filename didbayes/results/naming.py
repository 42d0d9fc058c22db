"""Read the results that `compare` and `join` are given."""

from collections.abc import Iterable, Mapping
from typing import Any

from didbayes.results.effects import Effects
from didbayes.results.sensitivity import Sensitivity


def named(results: Any, caller: str) -> dict[str, Any]:
    """Those of a sequence are numbered."""
    if not isinstance(results, Iterable) or isinstance(results, str):
        results = [results]
    if not isinstance(results, Mapping):
        results = {f"({number})": result for number, result in enumerate(results, start=1)}
    if not results:
        raise ValueError(f"{caller} needs at least one result.")
    by_text = {str(name): result for name, result in results.items()}
    if len(by_text) < len(results):
        raise ValueError(f"{caller} needs names that differ as text.")
    return by_text


def named_results(results: Any, caller: str) -> dict[str, Effects]:
    """`named`, where all must be effects of ours."""
    found = named(results, caller)
    for name, result in found.items():
        if isinstance(result, Sensitivity):
            raise TypeError(f"{name!r} has intervals but no estimate. Use its summary().")
        if not isinstance(result, Effects):
            raise TypeError(f"{name!r} is a {type(result).__name__}, not a didbayes result.")
    return found
