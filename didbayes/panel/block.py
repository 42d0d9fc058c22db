"""The arrays that an estimator receives."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from didbayes.arrays import Flags, Floats, Ints


@dataclass(frozen=True)
class Block:
    """Cells that share their units, covariates and weights: one row per unit, controls first.

    `outcomes` has one column per cell. Two outcomes closer than `resolution` differ by rounding
    only. `rows` are the units' positions in the user's frame.
    """

    cells: tuple[int, ...]
    units: Ints
    rows: Ints
    treated: Flags
    outcomes: Floats
    covariates: Floats
    weights: Floats
    clusters: Ints
    scores: Floats | None
    folds: Ints | None
    resolution: float

    @cached_property
    def n_treated(self) -> int:
        return int(self.treated.sum())

    @property
    def n_control(self) -> int:
        return len(self.treated) - self.n_treated

    @cached_property
    def treated_clusters(self) -> int:
        return len(np.unique(self.clusters[self.treated]))

    @cached_property
    def control_clusters(self) -> int:
        return len(np.unique(self.clusters[~self.treated]))

    @cached_property
    def flat_controls(self) -> Flags:
        """For each cell, whether all the controls have one outcome."""
        return np.ptp(self.outcomes[~self.treated], axis=0) <= self.resolution

    def keep(self, kept: Flags) -> "Block":
        """The same cells on some of the units."""
        per_unit = {
            name: value[kept]
            for name in self.__dataclass_fields__
            if isinstance(value := getattr(self, name), np.ndarray)
        }
        return replace(self, **per_unit)  # type: ignore[arg-type]

    def cell(self, position: int) -> "Block":
        """One of the cells."""
        return replace(self, cells=(self.cells[position],), outcomes=self.outcomes[:, [position]])


LEAST_CONTROL_CLUSTERS = 2
LEAST_CONTROLS_WITH_COVARIATES = 5


def obstacle(treated: int, controls: int, control_clusters: int, covariates: bool) -> str | None:
    """Why a cell of these sizes cannot be estimated, if it cannot."""
    if treated == 0:
        return "no treated units"
    if controls == 0:
        return "no controls"
    if control_clusters < LEAST_CONTROL_CLUSTERS:
        lone = "one control" if controls == 1 else "all controls in one cluster"
        return f"too few controls: {lone}, which shows nothing of the noise"
    if covariates and controls < LEAST_CONTROLS_WITH_COVARIATES:
        return f"too few controls: covariates need at least {LEAST_CONTROLS_WITH_COVARIATES}"
    return None
