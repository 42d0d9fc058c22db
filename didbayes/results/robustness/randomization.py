"""A test of no effect at all, which deals the treatment out again at random."""

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from didbayes import limits
from didbayes.data.assignments import Lottery
from didbayes.data.parse import ParsedData
from didbayes.errors import DataError, check_integer, count
from didbayes.joint.aggregate import average_cells
from didbayes.joint.cells import Cells
from didbayes.joint.hypotheses import written_p
from didbayes.results.about import About
from didbayes.results.plots import robustness as plots
from didbayes.results.robustness.overall import average_like, report_refusals, tabulate_refits
from didbayes.results.saveable import Saveable
from didbayes.results.source import Source
from didbayes.results.text.grid import Grid
from didbayes.results.text.markup import Document, printable
from didbayes.results.text.printing import summarise
from didbayes.support.features import FeatureSet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = ["estimate", "std_error", "statistic", "path"]


@dataclass(frozen=True, eq=False, repr=False)
class RandomizationTest(Saveable):
    """The result of `randomization_test()`.

    Attributes
    ----------
    statistic : float
        The overall effect over its s.d., under the real assignment.
    pvalue : float
        The share of the assignments, the real one among them, whose statistic is as far from zero.
    """

    statistic: float
    pvalue: float
    _table: pd.DataFrame
    _paths: pd.DataFrame | None
    _dealing: str
    _about: About

    @property
    def replications(self) -> int:
        """How many other assignments were tried."""
        return len(self._table)

    @property
    def refused(self) -> int:
        """How many of them the data refused. The p-value is among the rest."""
        return int(self._table["error"].count())

    def tidy(self) -> pd.DataFrame:
        """One row for each of the other assignments.

        Returns
        -------
        DataFrame
            With ``replication``, or where one unit adopts its stand-in, ``treated``; ``estimate``,
            ``std_error`` and ``statistic``; and the ``error`` of a refit that was refused.
        """
        return self._table.copy()

    def summary(self) -> Document:
        """The test, and what it assumes.

        Returns
        -------
        Document
        """
        used = self.replications - self.refused
        lines = {
            "Estimate over its s.d.:": f"{self.statistic:.3f}",
            "p-value:": f"{self.pvalue:.4f} (the least possible is {1 / (used + 1):.4f})",
            "Other assignments:": f"{used:,}; {self._dealing}",
        }
        grid = Grid([list(map(list, lines.items()))], caption="Randomization test")
        notes = [
            "The hypothesis is that the treatment has no effect on any unit. The test assumes that "
            "adoption was as good as random, which is more than parallel trends."
        ]
        return summarise(self._about, [grid], notes, tail_probabilities=False)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the statistics; or, where one unit adopts, its event study among its stand-ins'.

        Parameters
        ----------
        ax : matplotlib axes, optional
            Where to draw.

        Returns
        -------
        matplotlib axes
        """
        verdict = written_p(self.pvalue)
        if self._paths is not None:
            return plots.placebo_paths(self._paths, verdict, self._about, ax)
        return plots.statistics(self._table["statistic"].dropna(), self.statistic, verdict, ax)

    def __repr__(self) -> str:
        others = count(self.replications - self.refused, "other assignment")
        return printable(f"<RandomizationTest: {written_p(self.pvalue)}, against {others}>")


def randomize(
    about: About, source: Source, replications: int, seed: int | None
) -> RandomizationTest:
    check_integer("replications", replications, 1, limits.REFITS)
    seed = source.options.seed if seed is None else seed
    check_integer("seed", seed, 0)
    lottery = Lottery.of(source.parsed)
    is_alone = len(lottery.adopters) == 1 and len(lottery.stand_ins()) <= limits.REFITS
    tasks = lottery.stand_ins().tolist() if is_alone else list(range(replications))
    with_paths = is_alone and about.supports("aggregate() by time or cohort")
    deal = partial(_exchange, lottery) if is_alone else partial(_shuffle, lottery, seed)
    read = partial(_read, about.features, with_paths)
    real, *found = source.refit_each(deal, [None, *tasks], read)
    if isinstance(real, DataError):
        raise real
    table = tabulate_refits(found, _COLUMNS)
    if table["error"].notna().all():
        raise DataError(f"The data refuse every other assignment. {table['error'].iloc[0]}")
    paths = (
        pd.DataFrame([real[-1], *table["path"].dropna()]).sort_index(axis=1) if with_paths else None
    )
    place = " within each cluster" if lottery.within else ""
    if is_alone:
        table.insert(0, "treated", lottery.labels(np.array(tasks)))
        dealing = f"each other {lottery.noun}{place} is treated once"
    else:
        table.insert(0, "replication", tasks)
        dealing = f"treatments are dealt at random to the {lottery.noun}s{place} (seed {seed})"
    others = table["statistic"].dropna().abs()
    as_far = int((others >= abs(real[2]) * (1 - 1e-9)).sum())
    about = replace(about, warnings=(*about.warnings, *report_refusals(table)))
    pvalue = (1 + as_far) / (1 + len(others))
    return RandomizationTest(real[2], pvalue, table.drop(columns="path"), paths, dealing, about)


def _shuffle(lottery: Lottery, seed: int, replication: int | None) -> ParsedData:
    if replication is None:
        return lottery.parsed
    return lottery.dealt(lottery.shuffled(seed, replication))


def _exchange(lottery: Lottery, assignee: int | None) -> ParsedData:
    return lottery.parsed if assignee is None else lottery.dealt(lottery.exchanged(assignee))


def _read(features: FeatureSet, with_path: bool, cells: Cells) -> list[Any]:
    """The s.d. comes from a closed form where there is one, which saves the draws."""
    overall = average_like(features, cells)
    estimate = overall.estimates.item()
    sd = overall.exact_sd().item()
    statistic = estimate / sd if sd > 0 else np.copysign(np.inf, estimate) if estimate else 0.0
    path = None
    if with_path:
        events = average_cells(cells, "event", None, None, None).keys
        values = average_like(features, cells, "event").estimates
        path = dict(zip(events[-len(values) :].tolist(), values.tolist(), strict=True))
    return [estimate, sd, float(statistic), path]
