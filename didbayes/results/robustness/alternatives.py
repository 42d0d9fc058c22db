"""The usual alternatives to a fit. Each gives rows of the robustness table, or a `DataError`."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

from didbayes.data.periods.clock import period_name
from didbayes.data.spec import default_controls
from didbayes.errors import DataError, count
from didbayes.estimators.shared.options import BayesOptions, ClassicOptions, pools_periods
from didbayes.gp.settings import GP
from didbayes.results.effects import Effects
from didbayes.results.robustness.leave_out import candidates
from didbayes.results.robustness.overall import FIGURES, figures_of
from didbayes.results.source import AnyOptions, Source

if TYPE_CHECKING:
    from didbayes.results.fit import Fit

_MOST_LEFT_OUT = 100


class Row(NamedTuple):
    """`estimand` says how it differs from the main fit's, if it does."""

    label: str
    figures: list[float]
    bayesian: bool
    estimand: str = ""
    warnings: tuple[str, ...] = ()


class Alternatives:
    """Each method is named as its row is in `robustness(rows=)`."""

    def __init__(self, fit: "Fit", source: Source, alpha: float) -> None:
        self._fit = fit
        self._source = source
        self._spec = source.parsed.spec
        self._features = fit._about.features
        self._alpha = alpha

    def main(self) -> Iterator[Row]:
        yield self._row(f"Main estimate ({self._fit._about.method})", self._fit.aggregate())

    def control_group(self) -> Iterator[Row]:
        if self._features & {"twfe", "imputation"}:
            raise DataError("That method uses all untreated rows.")
        other = (
            "never_treated" if self._spec.control_group != "never_treated" else "not_yet_treated"
        )
        source = self._source.changed(control_group=other)
        if len(set(source.parsed.sample.cohorts[source.parsed.index.account.kept])) <= 2:
            raise DataError("With one cohort, both control groups are the same.")
        yield self._refit(f"{other.replace('_', '-').capitalize()} controls", source)

    def no_covariates(self) -> Iterator[Row]:
        if not self._fit._about.columns:
            raise DataError("The fit has none.")
        options = self._source.options
        plain = self._defaults(options.method, isinstance(options, BayesOptions))
        plain = replace(plain, inference=options.inference)
        if isinstance(plain, BayesOptions) and isinstance(options, BayesOptions):
            plain = replace(plain, family=options.family)
        yield self._refit("No covariates", self._source.changed(plain, covariates=False))

    def no_weights(self) -> Iterator[Row]:
        if self._spec.weights is None:
            raise DataError("The fit has none.")
        yield self._refit("No weights", self._source.changed(weights=None), "units weigh equally")

    def bayes(self) -> Iterator[Row]:
        yield self._estimator("Doubly robust Bayes", "dr", bayesian=True)

    def classic(self) -> Iterator[Row]:
        is_synthetic = "synthetic" in self._features
        yield self._estimator("Synthetic DiD" if is_synthetic else "Classical doubly robust", "dr")

    def imputation(self) -> Iterator[Row]:
        yield self._estimator("Imputation", "imputation")

    def twfe(self) -> Iterator[Row]:
        yield self._estimator("Two-way fixed effects", "twfe")

    def trends(self) -> Iterator[Row]:
        other = "synthetic" if self._spec.trends == "parallel" else "parallel"
        options = self._defaults("dr", "bayes" in self._features)
        source = self._source.changed(options, trends=other, exposure=None)
        yield self._refit(f"{other.capitalize()} trends", source)

    def relaxed(self) -> Iterator[Row]:
        overall = self._fit.aggregate("event").relax_parallel_trends().overall
        several = len({cohort for cohort, _ in _cells_of(self._fit)}) != 1
        yield self._row("Trends relaxed", overall, "event times weigh equally" if several else "")

    def conditioned(self) -> Iterator[Row]:
        yield self._row("Conditioned on the leads", self._fit.condition_on_pretrends().aggregate())

    def leave_one_out(self) -> Iterator[Row]:
        about = self._fit._about
        kinds = ("cluster", "treated_cluster", "cohort")
        counts = {by: len(candidates(self._source.parsed, about, by)[1]) for by in kinds}
        affordable = [by for by, number in counts.items() if 1 < number <= _MOST_LEFT_OUT]
        if not affordable:
            raise DataError(f"It takes {count(counts['cluster'], 'refit')}; call leave_one_out().")
        result = self._fit.leave_one_out(affordable[0], self._alpha)
        table = result.tidy().dropna(subset="estimate").sort_values("estimate")
        if len(table) == 0:
            raise DataError(result.tidy()["error"].iloc[0])
        for word, (_, row) in zip(
            ("lowest", "highest"), table.iloc[[0, -1]].iterrows(), strict=True
        ):
            yield Row(
                f"One {result._noun} out, {word} ({period_name(row['left_out'])})",
                row[FIGURES].tolist(),
                about.bayesian,
                "fewer treated units" if row["treated"] else "",
                result._about.warnings,
            )

    def placebo_date(self) -> Iterator[Row]:
        """Two periods earlier if every cohort has the past for it, and otherwise one."""
        about = self._fit._about
        about.require_support("placebo_date()")
        parsed = self._source.parsed
        periods = parsed.sample.periods
        first = parsed.sample.cohorts[parsed.index.account.kept].min()
        untreated = int((periods + self._spec.anticipation < first).sum())
        shift = int((periods < first).sum()) - untreated + (2 if untreated > 2 else 1)
        overall = self._fit.placebo_date(shift).aggregate()
        label = f"Placebo date, {count(shift, 'period')} earlier"
        yield self._row(label, overall, "a placebo, whose true effect is zero")

    def _defaults(self, method: str, bayesian: bool) -> AnyOptions:
        """The learners and any trimming belong to the main fit's own estimator."""
        main = self._source.options
        shared: dict[str, Any] = {"method": method, "folds": "auto", "trim": None}
        shared |= {"draws": main.draws, "seed": main.seed}
        if not bayesian:
            return ClassicOptions(inference="analytic", propensity=None, pilot=None, **shared)
        learners: dict[str, Any] = {"propensity": "logit", "pilot": "gp", "gp": GP()}
        return BayesOptions(inference="robust", family="gaussian", **learners, **shared)

    def _estimator(self, label: str, method: str, *, bayesian: bool = False) -> Row:
        if (method, bayesian) == (self._source.options.method, "bayes" in self._features):
            raise DataError("It is the main fit's method.")
        arguments: dict[str, Any] = {}
        if method != "dr" or self._features & {"twfe", "imputation"}:
            controls = default_controls(self._spec.carryover, method)
            arguments = {"control_group": controls, "base_period": "universal"}
        source = self._source.changed(self._defaults(method, bayesian), **arguments)
        estimand = ""
        if pools_periods(source.parsed.spec.features) != pools_periods(self._features):
            estimand = "a survey's treated are those of one period, or of both"
        return self._refit(label, source, estimand)

    def _refit(self, label: str, source: Source, estimand: str = "") -> Row:
        if "reverting" in self._features and source.options.method != "twfe":
            raise DataError("The treatment switches off, which needs carryover=.")
        fit = self._fit._alike(source.fit())
        sides = [one._about.features for one in (fit, self._fit)]
        if ("twfe" in sides[0]) != ("twfe" in sides[1]):
            cohorts = {cohort for one in (fit, self._fit) for cohort, _ in _cells_of(one)}
            estimand = "TWFE has its own weights on the cells" if len(cohorts) > 1 else estimand
        elif not estimand and _cells_of(fit) != _cells_of(self._fit):
            estimand = "other cells, or other treated units in them"
        return self._row(label, fit.aggregate(), estimand)

    def _row(self, label: str, overall: Effects, estimand: str = "") -> Row:
        figures = figures_of(overall._joint, self._alpha)
        return Row(label, figures, overall._about.bayesian, estimand, overall.warnings)


def _cells_of(fit: "Fit") -> dict[tuple[Any, Any], int]:
    """The treated units in each cohort and period from treatment on."""
    cells = fit._index
    if "cohort" not in cells:
        return {} if "twfe" in fit._about.features else {(None, None): cells["n_treated"].item()}
    later = cells[cells["event_time"] >= 0]
    return dict(later.groupby(["cohort", "time"], sort=False)["n_treated"].sum())


ROWS: dict[str, Callable[[Alternatives], Iterator[Row]]] = {
    "control_group": Alternatives.control_group,
    "no_covariates": Alternatives.no_covariates,
    "no_weights": Alternatives.no_weights,
    "bayes": Alternatives.bayes,
    "classic": Alternatives.classic,
    "imputation": Alternatives.imputation,
    "twfe": Alternatives.twfe,
    "trends": Alternatives.trends,
    "relaxed": Alternatives.relaxed,
    "conditioned": Alternatives.conditioned,
    "leave_one_out": Alternatives.leave_one_out,
    "placebo_date": Alternatives.placebo_date,
}
