"""What names a fit's units and clusters, so that another fit's can be matched with them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from didbayes.arrays import Ints

ROW_INDEX = "the frame's index"


class Ids(NamedTuple):
    """The `column` that names some things, and the `labels` that their codes stand for."""

    column: str
    labels: Sequence[Any]

    def of(self, codes: Ints) -> pd.Index:
        """A label that an index repeats is told apart by its turn."""
        labels = pd.Index(self.labels, tupleize_cols=False)
        if not labels.is_unique:
            numbers = pd.Series(pd.factorize(labels, use_na_sentinel=False)[0])
            turns = numbers.groupby(numbers).cumcount()
            labels = pd.Index(list(zip(labels, turns, strict=True)), tupleize_cols=False)
        return labels.take(codes)


@dataclass(frozen=True)
class Identities:
    """The arrays run over the units that a fit used.

    `clusters` has the fit's own number of each unit's cluster, and the codes refer to the labels.
    """

    unit_ids: Ids
    cluster_ids: Ids
    unit_codes: Ints
    cluster_codes: Ints
    clusters: Ints
