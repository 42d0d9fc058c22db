"""Read the results that `compare` and `join` are given."""

from collections.abc import Mapping
from typing import Any

from didbayes.results.effects import Effects
from didbayes.results.sensitivity import Sensitivity


def named_results(results: Any, caller: str) -> dict[str, Effects]:
    """Those of a sequence are numbered."""
    if isinstance(results, Effects):
        results = [results]
    if not isinstance(results, Mapping):
        results = {f"({number})": result for number, result in enumerate(results, start=1)}
    if not results:
        raise ValueError(f"{caller} needs at least one result.")
    for name, result in results.items():
        if isinstance(result, Sensitivity):
            raise TypeError(f"{name!r} has intervals but no estimate. Use its summary().")
        if not isinstance(result, Effects):
            advice = (
                " To mix in other packages' models, use statsmodels' summary_col or maketables."
            )
            raise TypeError(
                f"{name!r} is a {type(result).__name__}, not a didbayes result."
                + (advice if caller == "compare()" else "")
            )
    named = {str(name): result for name, result in results.items()}
    if len(named) < len(results):
        raise ValueError(f"{caller} needs names that differ as text.")
    return named
