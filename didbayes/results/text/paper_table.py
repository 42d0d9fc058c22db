"""A single table with its notes, as a paper prints it."""

from dataclasses import dataclass

import pandas as pd

from didbayes.results.text import latex
from didbayes.results.text.markup import Document


@dataclass(frozen=True, eq=False, repr=False)
class PaperTable(Document):
    """What the tables of `compare` and `robustness()` share."""

    def as_latex(self) -> str:
        """A fragment for a table float, or with a caption the float. It needs booktabs."""
        return latex.table(self._grids[0], self._notes)

    def as_dataframe(self) -> pd.DataFrame:
        """The table's text."""
        grid = self._grids[0].flattened()
        rows = grid.rows()
        return pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], grid.header[1:])
