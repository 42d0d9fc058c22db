"""What the designs share."""

from typing import Any

import numpy as np
import pandas as pd

from didbayes.arrays import Floats, Ints


def as_frame(
    covariates: Floats, others: dict[str, Any], outcome: str, true_effect: float, **columns: Any
) -> pd.DataFrame:
    """A design's frame, with covariates x1, x2, ... and the attrs that describe it."""
    names = [f"x{number + 1}" for number in range(covariates.shape[1])]
    frame = pd.DataFrame(others | dict(zip(names, covariates.T, strict=True)))
    formula = f"{outcome} ~ {' + '.join(names) or 1}"
    frame.attrs = {"true_effect": float(true_effect), "formula": formula, "columns": columns}
    return frame


def correlated_within(rng: np.random.Generator, clusters: Ints, *shape: int) -> Floats:
    """Standard normals, one row per unit, with correlation 0.5 within a cluster."""
    shared = rng.standard_normal((clusters.max() + 1, *shape))[clusters]
    return (shared + rng.standard_normal((len(clusters), *shape))) / np.sqrt(2)


def normal_grid() -> tuple[Floats, Floats]:
    """Points and masses that integrate a smooth function of two standard normals."""
    nodes, masses = np.polynomial.hermite_e.hermegauss(60)
    points = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)
    return points, np.outer(masses, masses).ravel() / masses.sum() ** 2
