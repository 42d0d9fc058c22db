"""The interface that a fit, an aggregate and a contrast share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from didbayes.errors import is_number, listing, warn
from didbayes.joint.distribution import Joint
from didbayes.joint.hypotheses import WaldTest, step_down, wald
from didbayes.joint.power import detectable_effect, power_at
from didbayes.joint.scale import Scale
from didbayes.progress import shows_progress
from didbayes.questions.transforming import transform
from didbayes.results import shares
from didbayes.results.about import About, Model
from didbayes.results.plots import estimates as plots
from didbayes.results.saveable import Saveable
from didbayes.results.terms import read_per_term, read_restrictions, read_weights
from didbayes.results.text.grid import Grid
from didbayes.results.text.markup import Document, printable
from didbayes.results.text.printing import effect_grid, summarise

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from didbayes.results.pooled import PooledEffects
    from didbayes.results.with_prior import EffectsWithPrior

Result = TypeVar("Result", bound="Effects")
# With fewer to spare, the F distribution of a Wald test has hardly any power.
_SPARE_DOF = 4


def check_alpha(alpha: float) -> None:
    if not is_number(alpha) or not 0 < alpha < 1:
        raise ValueError(f"alpha={alpha!r} must lie between 0 and 1; 0.05 gives 95% intervals.")


@dataclass(frozen=True, eq=False, repr=False)
class Effects(Saveable):
    """Named effects with their joint posterior, or their sampling distribution if classical.

    Results are immutable: every member returns a copy.
    """

    _joint: Joint
    _index: pd.DataFrame
    _about: About
    _caption: str
    _notes: list[str]
    _scale: Scale | None = None

    @property
    def params(self) -> pd.Series:
        """The estimates, by term. They carry no simulation noise."""
        return self._series(self._joint.estimates)

    @property
    @shows_progress
    def bse(self) -> pd.Series:
        """Posterior standard deviations, or standard errors."""
        return self._series(self._joint.sd())

    @property
    @shows_progress
    def tvalues(self) -> pd.Series:
        """`params` over `bse`."""
        return self._series(self._joint.z())

    @property
    @shows_progress
    def pvalues(self) -> pd.Series:
        """Two-sided posterior tail probabilities at zero, or p-values."""
        return self._series(self._joint.tail_probability())

    @property
    def nobs(self) -> int:
        """The number of units that the fit used."""
        return self._about.units

    @property
    @shows_progress
    def draws(self) -> pd.DataFrame:
        """Joint draws (rows) of the terms (columns)."""
        return pd.DataFrame(self._joint.draws.copy(), columns=self._terms, copy=False)

    @property
    def model(self) -> Model:
        """The formula, and the names of the outcome, the terms and the design columns."""
        about = self._about
        return Model(about.formula, about.outcome, self._terms, list(about.columns))

    @property
    def cov_type(self) -> str:
        """The kind of inference."""
        return self._about.inference

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings that the fit gave."""
        return self._about.warnings

    @shows_progress
    def cov_params(self) -> pd.DataFrame:
        """The covariance of the terms.

        Returns
        -------
        DataFrame
        """
        return pd.DataFrame(self._joint.covariance(), index=self._terms, columns=self._terms)

    @shows_progress
    def conf_int(self, alpha: float = 0.05, simultaneous: bool = False) -> pd.DataFrame:
        """Credible intervals from posterior quantiles, or confidence intervals.

        Parameters
        ----------
        alpha : float
            Significance level; 0.05 gives 95% intervals.
        simultaneous : bool
            Give a sup-t band, which covers all the terms at once.

        Returns
        -------
        DataFrame
            Lower limits in column 0 and upper limits in column 1, as in statsmodels.
        """
        check_alpha(alpha)
        limits = self._joint.band(alpha) if simultaneous else self._joint.interval(alpha)
        return pd.DataFrame(limits, index=self._terms)

    @shows_progress
    def probability_above(self, threshold: float = 0.0) -> pd.Series:
        """The posterior probability that each effect exceeds a threshold.

        Parameters
        ----------
        threshold : float
            In the units of the outcome.

        Returns
        -------
        Series
            For a classical estimator, the probability under its normal or bootstrap distribution.
        """
        if not is_number(threshold):
            raise ValueError(f"threshold={threshold!r} must be a finite number.")
        return self._series(self._joint.probability_above(threshold))

    @shows_progress
    def probability_within(self, low: float, high: float) -> pd.Series:
        """The posterior probability that each effect lies between two values.

        Parameters
        ----------
        low, high : float
            In the units of the effects, such as the limits of a negligible one. Either may be
            infinite.

        Returns
        -------
        Series
            For a classical estimator, the probability under its normal or bootstrap distribution.
        """
        for name, value in (("low", low), ("high", high)):
            if not is_number(value) and not (isinstance(value, float) and np.isinf(value)):
                raise ValueError(f"{name}={value!r} must be a number.")
        if low >= high:
            raise ValueError(f"low={low} must be below high={high}.")
        return self._series(
            self._joint.probability_above(low) - self._joint.probability_above(high)
        )

    @shows_progress
    def adjusted_pvalues(self) -> pd.Series:
        """`pvalues`, adjusted for testing all the terms.

        This is Romano and Wolf's step-down on the joint draws. It limits the chance of any false
        rejection, and costs less than Holm's correction where the terms are correlated.

        Returns
        -------
        Series
        """
        return self._series(step_down(self._joint))

    @shows_progress
    def wald_test(self, terms: Any = None, values: Any = 0.0) -> WaldTest:
        """Test several terms, or linear restrictions on them, at once.

        Parameters
        ----------
        terms : str, sequence or matrix, optional
            The names of the terms to test; by default all. Or a row of weights for each
            restriction: an array, a frame with terms as columns, or mappings as in `contrast`.
        values : float or sequence of float
            What the terms or the restrictions equal under the hypothesis.

        Returns
        -------
        WaldTest
            With ``statistic``, ``df`` and ``pvalue``, which allows for there being few clusters.
        """
        restricted = self._joint.linear(read_restrictions(self._terms, terms)).tangent
        targets = np.asarray(values, dtype=float)
        count = len(restricted.estimates)
        if targets.shape not in ((), (count,)) or not np.isfinite(targets).all():
            raise ValueError(f"values= must be one finite number, or {count} of them.")
        test = wald(restricted.rescaled(restricted.estimates - targets, np.ones(count)))
        if test.df > 1 and test.df_covariance < test.df + _SPARE_DOF:
            warn(
                f"The covariance of {test.df} restrictions rests on about {test.df_covariance:.0f} "
                "degrees of freedom, so this test can hardly reject. Test fewer terms, or use "
                "adjusted_pvalues()."
            )
        return test

    @shows_progress
    def power(self, effect: Any, alpha: float = 0.05) -> pd.Series:
        """The chance that each interval would exclude zero, if the true effect were `effect`.

        It takes the errors to be as large as the intervals say, whatever the effect.

        Parameters
        ----------
        effect : float or sequence of float
            In the units of the terms: one for all, or one for each.
        alpha : float
            Significance level; 0.05 gives 95% intervals.

        Returns
        -------
        Series
        """
        check_alpha(alpha)
        self._warn_of_prior()
        return self._series(
            power_at(self._joint, read_per_term(self._terms, "effect", effect), alpha)
        )

    @shows_progress
    def minimum_detectable_effect(self, power: float = 0.8, alpha: float = 0.05) -> pd.Series:
        """The smallest effect, of either sign, that each interval would detect this often.

        Parameters
        ----------
        power : float
            The wanted chance that the interval excludes zero.
        alpha : float
            Significance level; 0.05 gives 95% intervals.

        Returns
        -------
        Series
        """
        check_alpha(alpha)
        if not is_number(power) or not alpha < power < 1:
            raise ValueError(f"power={power!r} must lie between alpha={alpha} and 1, such as 0.8.")
        self._warn_of_prior()
        return self._series(detectable_effect(self._joint, power, alpha))

    @shows_progress
    def transform(
        self, function: Callable[[pd.DataFrame], Any], name: str = "transformed"
    ) -> "Effects":
        """The posterior of any function of the terms, such as the ratio of two.

        Parameters
        ----------
        function : callable
            It takes a frame like `draws`, and gives a value for each row. For several new terms it
            gives a frame or a dict of such values.
        name : str
            The name of a single new term.

        Returns
        -------
        Effects
            The function of the estimates, with intervals from the quantiles of its draws.
        """
        joint, names, used, unbounded, heavy = transform(self._joint, self._terms, function, name)
        labels = np.array(names, dtype=object)
        doubts = []
        if unbounded.any():
            doubts.append(
                f"The denominator of {listing(labels[unbounded])} may be zero, so very large "
                "values of either sign are possible, and the s.d. means little. Report the "
                "numerator and the denominator, or test a value of the ratio with contrast()."
            )
            warn(doubts[0])
        notes = [f"A function of {listing(used or self._terms, 6)}, taken draw by draw."]
        if heavy.any():
            notes.append(
                f"The tails of {listing(labels[heavy])} are heavy, so its s.d. is taken with the "
                "outermost percent of the draws pulled in."
            )
        about = self._about.with_feature("transformed", warnings=(*self.warnings, *doubts))
        return Effects(joint, pd.DataFrame(index=names), about, "Function of the effects", notes)

    @shows_progress
    def pool(self, terms: Sequence[str] | None = None) -> "PooledEffects":
        """Let the effects borrow strength from each other, as far as they look alike.

        Cohorts, the levels of `by` and joined results are pulled towards a common mean. An event
        study is smoothed after adoption. The prior has heavy tails, so an outlier keeps its place.
        The intervals are right on average over the terms, and not for each one.

        Parameters
        ----------
        terms : sequence of str, optional
            The terms to pool. By default all but the leads; of joined results, their overall
            effects.

        Returns
        -------
        PooledEffects
            With the ``spread`` between the effects, and a plot of each before and after.
        """
        from didbayes.results.pooled import pool_effects  # It is a subclass.

        return pool_effects(self, terms)

    @shows_progress
    def with_prior(self, mean: float, sd: float, term: str | None = None) -> "EffectsWithPrior":
        """Combine the data with a normal prior on an effect, such as one from earlier studies.

        Parameters
        ----------
        mean, sd : float
            Those of the prior, in the units of the effect.
        term : str, optional
            The term that has the prior, which may be "ATT"; the others then move with it. By
            default the result has the overall effect alone.

        Returns
        -------
        EffectsWithPrior
            With the ``disagreement`` between the prior and the data.

        Warns
        -----
        DidBayesWarning
            If they conflict at the 5% level.
        """
        from didbayes.results.with_prior import add_prior  # It is a subclass.

        return add_prior(self, mean, sd, term)

    @shows_progress
    def contrast(self, weights: Any, name: str = "contrast") -> "Effects":
        """The posterior of a linear combination of the terms.

        Parameters
        ----------
        weights : mapping, Series or array
            A weight for some terms by name, or for all terms in order.
        name : str
            The name of the new term.

        Returns
        -------
        Effects
            A result with that one term.
        """
        vector = read_weights(self._terms, weights)
        parts = " ".join(f"{w:+g} {term}" for w, term in zip(vector, self._terms, strict=True) if w)
        joint = self._joint.linear(vector[:, None])
        about = self._about.with_feature("contrast")
        return Effects(joint, pd.DataFrame(index=[name]), about, "Contrast", [f"{name} = {parts}"])

    @shows_progress
    def relative(self: Result, log: bool | None = None) -> Result:
        """The effects as shares of the counterfactual mean: -0.05 is 5% lower.

        Each is the treated's observed total over their counterfactual total, less one, and not a
        mean of the units' own percentages.

        Parameters
        ----------
        log : bool, optional
            Whether the outcome is a natural logarithm, so that each share is exp(effect) - 1. By
            default it is one only if the formula takes it, as in ``np.log(y) ~ x``.

        Returns
        -------
        Effects
            A result of the same class.

        Raises
        ------
        DataError
            Unless the outcome is a logarithm, or its level is known and its means are clearly
            positive.
        """
        about = self._about
        if log is not None and not isinstance(log, bool | np.bool_):
            raise ValueError(f"log={log!r} must be True, False or None.")
        if shares.is_logarithm(about.outcome) if log is None else log:
            about.require_support("relative(log=True)")
            about = about.with_feature("logged")
            scale = self._logged_scale()
            note = shares.OF_LOGARITHM
        else:
            about.require_support("relative()")
            assert self._scale is not None
            scale = self._scale
            shares.require_positive_means(scale, self._joint, self._index.index, about)
            note = shares.describe_ratio(scale, self._joint)
        settings = about.settings | {"Effect": "Relative"}
        about = about.with_feature("relative", settings=settings, notes=[note, *about.notes])
        joint = scale.shown(scale.linear(self._joint), relative=True)
        return replace(self._as_relative(joint, about), _scale=scale)

    @shows_progress
    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row per term.

        Parameters
        ----------
        alpha : float
            Significance level; 0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            With ``term``, ``estimate``, ``std_error``, ``conf_low`` and ``conf_high``; where they
            apply, ``cohort``, ``time``, ``event_time``, ``at``, ``n_treated`` and ``n_control``;
            and last `pvalues`, as ``p_value``.
        """
        limits = self.conf_int(alpha)
        figures = {
            "estimate": self.params,
            "std_error": self.bse,
            "conf_low": limits[0],
            "conf_high": limits[1],
        }
        table = pd.concat([pd.DataFrame(figures), self._index], axis=1)
        return table.assign(p_value=self.pvalues).rename_axis("term").reset_index()

    @shows_progress
    def summary(self, alpha: float = 0.05) -> Document:
        """What was fitted and what was found.

        Parameters
        ----------
        alpha : float
            Significance level; 0.05 gives 95% intervals.

        Returns
        -------
        Document
            It prints, renders in notebooks, and has ``as_text()``, ``as_markdown()``,
            ``as_latex()`` and ``as_html()``.
        """
        return summarise(self._about, self._grids(alpha), self._summary_notes())

    @shows_progress
    def plot(self, ax: "Axes | None" = None, *, alpha: float = 0.05) -> "Axes":
        """Plot the effects: the density of a single one, or each with its interval and band.

        Parameters
        ----------
        ax : matplotlib axes, optional
            Where to draw. Without it, the cells of a staggered fit get a panel per cohort.
        alpha : float
            Significance level; 0.05 gives 95% intervals.

        Returns
        -------
        matplotlib axes
            The first panel, if there are several; ``.figure`` has them all.
        """
        check_alpha(alpha)
        if len(self._terms) == 1:
            return plots.density(self._joint, self._terms[0], self._about, alpha, ax)
        return plots.terms(self.tidy(alpha), self._about, alpha, ax)

    def __repr__(self) -> str:
        about = self._about
        if len(self._terms) > 1:
            return printable(
                f"<{about.method}: {len(self._terms)} effects on {about.outcome}; see summary()>"
            )
        figures = f"{self.params.iloc[0]:.4g} ({about.spread_name.lower()} {self.bse.iloc[0]:.3g})"
        return printable(f"<{about.method}: {self._terms[0]} = {figures}>")

    @property
    def _terms(self) -> list[str]:
        return list(self._index.index)

    def _as_relative(self: Result, joint: Joint, about: About) -> Result:
        """A subclass also converts the results that it contains."""
        return replace(self, _joint=joint, _about=about)

    def _logged_scale(self) -> Scale:
        return shares.logged_scale(np.ones(len(self._terms)))

    def _with_overall(self) -> list["Effects"]:
        """Itself, after its overall effect if that is not among its terms."""
        return [self]

    def _warn_of_prior(self) -> None:
        if self._about.has_prior:
            warn(
                "A prior pulls an estimate away from a true effect, so this overstates the power. "
                "Ask it of the result without the prior."
            )

    def _series(self, values: Any) -> pd.Series:
        return pd.Series(np.array(values), index=self._terms)

    def _grid(self, alpha: float, *, band: bool = False) -> Grid:
        limits = self.conf_int(alpha, simultaneous=True) if band else None
        caption = self._caption
        if self._about.relative:
            caption = f"{caption or 'Effect'}, relative to the counterfactual"
        return effect_grid(self.tidy(alpha), self._about, alpha, caption, limits)

    def _grids(self, alpha: float) -> list[Grid]:
        return [self._grid(alpha)]

    def _summary_notes(self) -> list[str]:
        return self._notes
