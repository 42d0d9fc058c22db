"""Effects that vary along a covariate or a dose."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from didbayes.errors import check_choice
from didbayes.simulate.panels import staggered

SHAPES: dict[str, Any] = {
    "flat": np.ones_like,
    "linear": lambda values: 1 + values / 2,
    "wavy": lambda values: 1 + np.sin(1.5 * values),
}


def varying_effect(
    shape: str = "wavy",
    n: int = 1000,
    *,
    along: str = "covariate",
    periods: int = 2,
    cohorts: Sequence[int] = (2,),
    clusters: int | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Simulate `staggered` with an effect that varies along x1, or along a dose.

    Parameters
    ----------
    shape : {"flat", "linear", "wavy"}
        The effect at a value z is 1, 1 + z/2, or 1 + sin 1.5z.
    n : int
        The number of units.
    along : {"covariate", "dose"}
        The dose lies between 0 and 4, and rises with x2.
    periods, cohorts, clusters, seed
        As in `staggered`.

    Returns
    -------
    DataFrame
        Its column ``effect`` has the true effect at each unit's value, and ``attrs["true_effect"]``
        the mean of those over the treated rows.
    """
    check_choice("shape", shape, SHAPES)
    check_choice("along", along, ["covariate", "dose"])
    frame = staggered(n, periods=periods, cohorts=cohorts, clusters=clusters, seed=seed)
    values = frame["x1"]
    treated = frame["cohort"] > 0
    if along == "dose":
        noise = np.random.default_rng([seed, 1]).standard_normal(n)[frame["unit"]]
        values = frame["dose"] = treated * 4 * expit(frame["x2"] / 2 + noise)
    frame["effect"] = SHAPES[shape](values)
    on = treated & (frame["time"] >= frame["cohort"])
    frame["y"] += on * frame["effect"]
    frame.attrs["columns"] |= {"dose": "dose"} if along == "dose" else {"by": "x1"}
    frame.attrs["true_effect"] = float(frame.loc[on, "effect"].mean())
    del frame.attrs["true_event_study"]
    return frame
