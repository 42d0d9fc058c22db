"""The members of a fit that go back to its rows: raw trends, refits and the decomposition."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, cast

from didbayes.data.arrange import arrange
from didbayes.data.assignments import adopting_earlier
from didbayes.errors import DataError, check_integer, count, warn
from didbayes.estimators.classic.bacon import decompose_twfe
from didbayes.progress import shows_progress
from didbayes.results.diagnosed_effects import DiagnosedEffects
from didbayes.results.effects import Effects
from didbayes.results.plots.robustness import raw_trends
from didbayes.results.robustness.decomposition import Decomposition
from didbayes.results.robustness.leave_out import LeaveOneOut, leave_out
from didbayes.results.robustness.randomization import RandomizationTest, randomize
from didbayes.results.robustness.table import Robustness, tabulate_robustness
from didbayes.results.source import LoadedSource, Source

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from didbayes.results.fit import Fit


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RefittedEffects(DiagnosedEffects, ABC):
    """Effects that keep their data. Refits of relative or conditioned effects are so too."""

    _source: Source | LoadedSource

    @abstractmethod
    def aggregate(self) -> Effects:
        """The overall effect."""

    @shows_progress
    def plot_trends(self, ax: "Axes | None" = None) -> "Axes":
        """Plot each cohort's raw mean outcome over time, with the dates of adoption.

        The means have the fit's weights, and no other adjustment.

        Parameters
        ----------
        ax : matplotlib axes, optional
            Where to draw.

        Returns
        -------
        matplotlib axes
        """
        self._about.require_support("plot_trends()")
        return raw_trends(self._source.raw_means, self._about, ax)

    @shows_progress
    def leave_one_out(self, by: str = "cluster", alpha: float = 0.05) -> LeaveOneOut:
        """Refit the overall effect without each cluster, or each cohort, in turn.

        Parameters
        ----------
        by : {"cluster", "treated_cluster", "cohort"}
            What is left out. Without `cluster=`, each unit is a cluster.
        alpha : float
            Significance level; 0.05 gives 95% intervals.

        Returns
        -------
        LeaveOneOut
            With ``tidy()``, ``summary()``, ``plot()``, and the number of refits ``refused``.
        """
        return leave_out(self.aggregate(), self._rows_for("leave_one_out()"), by, alpha)

    @shows_progress
    def placebo_date(self, periods: int = 1) -> "Fit":
        """Refit with every adoption moved earlier, on the rows that are really untreated.

        Parameters
        ----------
        periods : int
            How much earlier, counted in the periods that the data have.

        Returns
        -------
        Fit
            Its true effects are zero, if the assumption about trends is right.
        """
        check_integer("periods", periods, 1)
        source = self._rows_for("placebo_date()")
        earlier = f"{count(periods, 'period')} earlier"
        try:
            fit = source.fit(adopting_earlier(source.parsed, periods))
        except DataError as error:
            raise DataError(
                f"With adoption {earlier}, the data give no estimate. {error}"
            ) from None
        for message in fit.warnings:
            if message not in self.warnings:
                warn(message)
        about = replace(
            fit._about,
            facts=[("Placebo", f"adoption {earlier}, on untreated rows only"), *fit._about.facts],
            settings=fit._about.settings | {"Placebo": earlier},
        )
        return self._alike(replace(fit, _about=about))

    @shows_progress
    def randomization_test(
        self, replications: int = 999, seed: int | None = None
    ) -> RandomizationTest:
        """Test that the treatment has no effect on any unit, by dealing it out again at random.

        Dates of adoption, or paths of treatment, are permuted across whole clusters; or within
        them, where they vary there. The statistic is the overall effect over its s.d. The test
        assumes that adoption was as good as random.

        Parameters
        ----------
        replications : int
            The number of other assignments. Where one unit or cluster adopts, each of the others is
            tried once instead.
        seed : int, optional
            Seeds the assignments. By default it is the fit's.

        Returns
        -------
        RandomizationTest
            With ``pvalue``, ``tidy()``, ``summary()`` and ``plot()``.
        """
        return randomize(self._about, self._rows_for("randomization_test()"), replications, seed)

    @shows_progress
    def robustness(
        self, rows: str | Sequence[str] | None = None, alpha: float = 0.05
    ) -> Robustness:
        """One table of the overall effect under the usual alternatives. It gives no verdict.

        Parameters
        ----------
        rows : sequence of str, optional
            The rows to show after the main estimate, in order. By default all that apply, of
            "control_group", "no_covariates", "no_weights", "bayes", "classic", "imputation",
            "twfe", "trends" (synthetic, or else parallel), "relaxed", "conditioned",
            "leave_one_out" and "placebo_date".
        alpha : float
            Significance level; 0.05 gives 95% intervals.

        Returns
        -------
        Robustness
            It prints, and has ``tidy()``, ``plot()``, ``as_latex()`` and the rows ``omitted``.
        """
        return tabulate_robustness(cast("Fit", self), self._rows_for("robustness()"), rows, alpha)

    @shows_progress
    def decompose(self) -> Decomposition:
        """Goodman-Bacon's decomposition of a TWFE coefficient into comparisons of two cohorts.

        Returns
        -------
        Decomposition
            With ``tidy()``, ``summary()`` and ``plot()``.

        Raises
        ------
        DataError
            If the panel is unbalanced, or a unit's weight changes.
        """
        data = arrange(self._rows_for("decompose()").parsed)
        about = self._about
        in_levels = replace(about, features=about.features - {"relative", "logged"})
        return Decomposition(decompose_twfe(data), in_levels)

    def _rows_for(self, question: str) -> Source:
        self._about.require_support(question)
        return self._source.with_rows(question)

    def _alike(self, fit: "Fit") -> "Fit":
        """Another fit, conditioned or relative if this one is."""
        if "conditioned" in self._about.features:
            fit = fit.condition_on_pretrends()
        return fit.relative(self._about.logged) if self._about.relative else fit
