"""The entry points."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from didbayes import pipeline
from didbayes.data.formula import visible_names
from didbayes.data.nesting import settle_cluster
from didbayes.data.parse import parse
from didbayes.data.spec import Spec, default_controls
from didbayes.data.table import Table
from didbayes.errors import check_choice, warn
from didbayes.estimators.shared.options import GIVEN, BayesOptions, ClassicOptions
from didbayes.gp.settings import GP
from didbayes.parallel import Workers
from didbayes.progress import progress_shown
from didbayes.recording import warning_guard
from didbayes.results.fit import Fit
from didbayes.support.features import features_of


def did_bayes(
    formula: str,
    data: Any,
    *,
    treat: str | None = None,
    cohort: str | None = None,
    time: str | None = None,
    unit: str | None = None,
    cluster: str | Sequence[str] | None = None,
    weights: str | None = None,
    method: str = "dr",
    inference: str = "robust",
    family: str = "gaussian",
    propensity: Any = "logit",
    pilot: Any = "gp",
    folds: Any = "auto",
    trim: float | None = None,
    control_group: str | None = None,
    base_period: str = "universal",
    anticipation: int = 0,
    event_window: tuple[float | None, float | None] | None = None,
    never_treated: Any = None,
    differenced: bool = False,
    panel: bool = True,
    eligible: str | None = None,
    carryover: str | int | None = None,
    trends: str = "parallel",
    exposure: str | None = None,
    by: str | None = None,
    dose: str | None = None,
    gp: GP | None = None,
    draws: int = 5000,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
) -> Fit:
    """Estimate average treatment effects on the treated by Bayesian difference-in-differences.

    The controls' mean outcome change is a Gaussian process in the covariates, so no functional
    form has to be guessed.

    Parameters
    ----------
    formula : str
        ``"y ~ x1 + C(region)"``, or ``"y ~ 1"``. With `time` the left side is a level, which is
        differenced; without, it is the change itself. A panel's covariates are read in the base
        period, but for ``change(x)`` and ``lag(x, k)``. A formula is code, and can call your own
        functions: never build one from text that you do not trust.
    data : pandas, polars or Arrow frame
        It is never modified.
    treat : str, optional
        Column with a 0/1 group flag or treatment status.
    cohort : str, optional
        Column with each unit's first treated period; 0, infinity or missing if there is none.
    time : str, optional
        Column with each row's period. Leave it out for data with one row per unit.
    unit : str, optional
        Column that identifies units. Defaults to a (unit, time) index, and then to `cluster`.
    cluster : str or pair of str, optional
        Column of groups within which units may be dependent. Defaults to the unit. Of two columns,
        one of which nests in the other, the coarser is used.
    weights : str, optional
        Column of sampling or population weights, read in each cell's base period.
    method : {"dr", "or"}
        Doubly robust, or outcome regression.
    inference : {"robust", "model"}
        "model" runs the paper's algorithms. "robust" also allows for heteroskedasticity,
        dependence among controls, a weak signal and few clusters.
    family : {"gaussian", "poisson", "bernoulli", "exponential"}
        The controls' likelihood. The last three need one row per unit and an outcome in levels.
    propensity : {"logit", "forest"}, classifier or array
        The propensity model, or known scores with one per row (for one cohort only).
        Scores are capped at 0.99.
    pilot : {"gp", "forest", "neural_net"} or regressor
        The pilot estimate of the outcome mean in the posterior correction.
    folds : "auto", int or array
        Cross-fitting folds, or a fold label per row; 1 is the full sample. "auto" leaves out one
        cluster at a time, in closed form. Under model inference or with another pilot it is 5
        where each arm has 100 units and 20 clusters, and otherwise 1.
    trim : float, optional
        Drop units whose propensity score exceeds ``1 - trim``. This changes the estimand.
    control_group : {"never_treated", "not_yet_treated"}, optional
        Which units a cohort is compared with. By default the never treated, but with `carryover`
        those whose treatment has not yet changed.
    base_period : {"universal", "varying", "pooled"}
        "universal" compares every period with the last one before treatment. "varying" compares
        each pre-treatment period with the one before it. "pooled" compares the effects with the
        mean of all the periods before treatment, and each lead with the mean of those before it.
    anticipation : int
        Periods before treatment in which units may already react.
    event_window : pair of numbers, optional
        The first and last event time to fit, such as ``(-3, 3)``. It saves time in a long panel.
        The overall effect and the pre-trend check then use these cells only.
    never_treated : scalar, optional
        The value of `cohort` that means never treated, where the usual codes do not serve.
    differenced : bool
        The left side of a long panel already holds first differences.
    panel : bool
        False for repeated cross-sections, whose rows are different people in each period. The
        effect is then that on the treated of the cell's period. `unit` or `cluster` may name
        their groups, such as states.
    eligible : str, optional
        A 0/1 column, for triple differences: `cohort` or `treat` says when a group enables the
        policy, and this says whom it then applies to.
    carryover : "any" or int, optional
        For a treatment that may rise and fall; `treat` then holds its amount in each period. With
        "any", each unit's first change is an event. With a number, effects are assumed to last so
        many further periods, and every change is an event.
    trends : {"parallel", "synthetic", "proportional"}
        For a long panel. "synthetic" compares units with like histories, so it uses the whole past.
        "proportional" takes both arms' means to grow by the same factor, which suits counts and
        other outcomes that cannot be negative; see ``relative()``.
    exposure : str, optional
        With "proportional", a positive column such as population; each unit's own rate then grows.
    by : str, optional
        A column along which the effect may vary; see ``heterogeneity()``. It is read before
        treatment, and joins the covariates. ``"C(name)"`` takes numbers as codes. The unit or the
        cluster gives each treated one's own effect.
    dose : str, optional
        A column with each treated unit's dose; see ``dose_response()``.
    gp : GP, optional
        Solver and hyperparameters.
    draws : int
        The number of posterior draws.
    seed : int
        Seeds the folds, the learners and the draws.
    n_jobs : int, optional
        Workers over which joblib spreads the cohorts. Results do not depend on it.
    progress : "auto" or bool
        "auto" shows a bar on long work, in a terminal or notebook only. Questions to the result
        follow the same choice.

    Returns
    -------
    Fit
        One term, ``"ATT"``, for two periods; otherwise one per cohort and period, which
        ``aggregate()`` averages.

    Raises
    ------
    DataError
        If the data cannot give an estimate; the message names the cause.
    ValueError
        If an option is unknown or cannot apply.

    Warns
    -----
    DidBayesWarning
        Once per cause, when rows were dropped or the result needs care.

    Examples
    --------
    >>> from didbayes import did_bayes, simulate
    >>> data = simulate.staggered(effect=1.0, seed=0)
    >>> fit = did_bayes("y ~ x1 + x2", data, cohort="cohort", time="time", unit="unit")
    >>> list(fit.aggregate("event", min_e=0, max_e=1).params.index)
    ['ATT(e=0)', 'ATT(e=1)']
    """
    options = BayesOptions(
        method=method,
        inference=inference,
        propensity=_option("propensity", propensity, ["logit", "forest"]),
        pilot=pilot,
        folds=_option("folds", folds, ["auto"]),
        trim=trim,
        draws=draws,
        seed=seed,
        family=family,
        gp=GP() if gp is None else gp,
    )
    spec = Spec(
        formula=formula,
        treat=treat,
        cohort=cohort,
        time=time,
        unit=unit,
        cluster=cluster,
        weights=weights,
        control_group=_control_group(control_group, carryover, method),
        base_period=base_period,
        anticipation=anticipation,
        event_window=event_window,
        never_treated=never_treated,
        differenced=differenced,
        panel=panel,
        eligible=eligible,
        carryover=carryover,
        trends=trends,
        exposure=exposure,
        by=by,
        dose=dose,
    )
    return _fit(data, spec, options, control_group, propensity, folds, Workers(n_jobs, progress))


def did_classic(
    formula: str,
    data: Any,
    *,
    treat: str | None = None,
    cohort: str | None = None,
    time: str | None = None,
    unit: str | None = None,
    cluster: str | Sequence[str] | None = None,
    weights: str | None = None,
    method: str = "dr",
    inference: str = "analytic",
    propensity: Any = None,
    pilot: Any = None,
    folds: Any = "auto",
    trim: float | None = None,
    control_group: str | None = None,
    base_period: str = "universal",
    anticipation: int = 0,
    event_window: tuple[float | None, float | None] | None = None,
    never_treated: Any = None,
    differenced: bool = False,
    panel: bool = True,
    eligible: str | None = None,
    carryover: str | int | None = None,
    trends: str = "parallel",
    exposure: str | None = None,
    draws: int = 5000,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
) -> Fit:
    """Estimate the same effects as `did_bayes` by a classical method, for comparison.

    Parameters
    ----------
    formula, data, treat, cohort, time, unit, cluster, weights
        As in `did_bayes`.
    method : {"dr", "dr_improved", "or", "ipw", "twfe", "imputation", "dml"}
        Sant'Anna and Zhao's doubly robust estimator, or its improved form; linear outcome
        regression; Hajek inverse probability weighting; two-way fixed effects, which gives one
        coefficient, an event study and ``decompose()``; Borusyak, Jaravel and Spiess's imputation
        from all the untreated rows; or cross-fitted double machine learning.
    inference : {"analytic", "bayesian_bootstrap", "jackknife", "placebo"}
        Influence-function standard errors, or a refit under each draw of Bayesian-bootstrap
        weights (for the first four methods). The last two are for synthetic trends, where the
        default picks placebos if a cohort has under five treated clusters, and else the jackknife.
    propensity : {"logit", "forest"}, classifier or array, optional
        For "dml" (default "forest"), and for the scores that `trim` uses (default "logit").
    pilot : {"forest", "neural_net", "gp"} or regressor, optional
        The outcome model of "dml" (default "forest").
    folds : "auto", int or array
        For "dml": the number of folds, or a label per row. "auto" is 5, or as many as the smaller
        arm has clusters.
    trim, control_group, base_period, anticipation, never_treated, differenced, eligible, carryover
        As in `did_bayes`.
    event_window : pair of numbers, optional
        As in `did_bayes`.
    trends : {"parallel", "synthetic", "proportional"}
        "synthetic" is synthetic difference-in-differences, on a balanced panel without covariates
        or weights. Under "proportional" the growth factor is log-linear in the covariates.
    exposure : str, optional
        As in `did_bayes`.
    panel : bool
        False for repeated cross-sections. The parametric methods are then R's, which take the mix
        of covariates to be the same in both periods.
    draws : int
        Bootstrap refits, or the normal draws behind simultaneous bands.
    seed, n_jobs, progress
        As in `did_bayes`.

    Returns
    -------
    Fit
        With standard errors and confidence intervals.

    Examples
    --------
    >>> from didbayes import did_classic, simulate
    >>> data = simulate.paper_dgp(1, n=500, seed=0)
    >>> did_classic("dy ~ x1 + x2 + x3 + x4", data, treat="treat", method="or").nobs
    500
    """
    options = ClassicOptions(
        method=method,
        inference=inference,
        propensity=_option("propensity", propensity, ["logit", "forest"]),
        pilot=pilot,
        folds=_option("folds", folds, ["auto"]),
        trim=trim,
        draws=draws,
        seed=seed,
    )
    spec = Spec(
        formula=formula,
        treat=treat,
        cohort=cohort,
        time=time,
        unit=unit,
        cluster=cluster,
        weights=weights,
        control_group=_control_group(control_group, carryover, method),
        base_period=base_period,
        anticipation=anticipation,
        event_window=event_window,
        never_treated=never_treated,
        differenced=differenced,
        panel=panel,
        eligible=eligible,
        carryover=carryover,
        trends=trends,
        exposure=exposure,
    )
    return _fit(data, spec, options, control_group, propensity, folds, Workers(n_jobs, progress))


def _control_group(given: str | None, carryover: Any, method: str) -> str:
    return default_controls(carryover, method) if given is None else given


def _per_row(value: Any) -> Any:
    """The value, if it is an array of one entry per row and not a name, a count or a learner."""
    return None if hasattr(value, "fit") or np.ndim(value) == 0 else value


def _option(name: str, value: Any, choices: list[str]) -> Any:
    """Values given row by row travel with the data; the option only records that they were."""
    if isinstance(value, str):
        check_choice(name, value, choices)
    return value if _per_row(value) is None else GIVEN


def _fit(
    data: Any,
    spec: Spec,
    options: BayesOptions | ClassicOptions,
    control_group: str | None,
    propensity: Any,
    folds: Any,
    workers: Workers,
) -> Fit:
    """`control_group`, `propensity` and `folds` are as the user gave them."""
    function = "did_bayes" if isinstance(options, BayesOptions) else "did_classic"
    call = vars(spec) | vars(options) | {"function": function, "control_group": control_group}
    spec = replace(spec, features=features_of(call))
    with warning_guard, progress_shown(workers.progress, "reading the data"):
        table = Table(data)
        names = visible_names(sys._getframe(2))
        spec = settle_cluster(table, spec)
        parsed = parse(table, spec, names, _per_row(propensity), _per_row(folds))
        fit = pipeline.run(parsed, options, workers)
    for message in fit.warnings:
        warn(message)
    return fit
