"""Effects by the level or value of `by`, or by the dose."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from didbayes import limits
from didbayes.arrays import Floats, Ints, effective_count, ratio
from didbayes.cells.basis import Basis
from didbayes.data.periods.clock import plain_number
from didbayes.errors import DataError, count, examples, is_number, listed, listing, nearest, show
from didbayes.joint.aggregate import average_cells
from didbayes.joint.distribution import Joint
from didbayes.joint.estimates import by_cluster
from didbayes.joint.hypotheses import written_p
from didbayes.joint.scale import Scale
from didbayes.progress import shows_progress
from didbayes.questions.splitting import Splitter, Treated
from didbayes.results.about import About
from didbayes.results.aggregates import Aggregate, label_averages, shown_references
from didbayes.results.effects import Effects, check_alpha
from didbayes.results.plots import curves
from didbayes.results.text.grid import Grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 25
_FEW_CLUSTERS = 5
_DOSE_NOTE = (
    "Each effect is for the units that got that dose. The slope is the effect of more treatment "
    "only if units with different doses would respond alike to the same dose (the strong parallel "
    "trends of Callaway, Goodman-Bacon and Sant'Anna)."
)
_OWN_EFFECT_NOTE = (
    "One unit or cluster cannot show its own noise, so each interval assumes that it is as noisy "
    "as controls of its size and past."
)


@dataclass(frozen=True)
class EqualityTest:
    """The result of `equality_test()`.

    Attributes
    ----------
    statistic : float
        The largest gap between a term and the mean of the terms, in its own s.d.s.
    pvalue : float
        The share of draws in which noise alone makes as unusual a gap or, along numbers, as
        unusual a straight line.
    """

    statistic: float
    pvalue: float

    def __str__(self) -> str:
        p = written_p(self.pvalue)
        return f"Check of equal effects: largest gap {self.statistic:.2f} s.d., {p}"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Varying(Effects):
    """Effects by level or along a curve, as `heterogeneity()` and `dose_response()` return them."""

    _splitter: Splitter
    _whole: Aggregate
    _treated: Treated
    _slope: Effects | None
    _line: Joint | None
    _direction: str | None

    @property
    def overall(self) -> Effects:
        """The effect on all the treated, to which these effects average back."""
        return self._whole.overall

    @property
    def slope(self) -> Effects:
        """For `by`, the slope of the best straight line; for a dose, the average slope."""
        self._about.require_support("slope")
        if self._slope is None:
            raise DataError(
                f"A slope needs numbers that vary among the treated, and {self._name!r} has none. "
                "Compare levels with contrast()."
            )
        return self._slope

    @shows_progress
    def equality_test(self) -> EqualityTest:
        """Check that all the terms are equal.

        Returns
        -------
        EqualityTest
            With ``statistic`` and ``pvalue``.
        """
        terms = len(self._terms)
        if terms == 1:
            raise DataError("A check of equal effects needs at least two of them.")
        gaps = self._joint.tangent.linear(np.eye(terms) - 1 / terms)
        largest = _largest_deviations(gaps)
        evidence = _tail_shares(largest)
        if self._line is not None:
            evidence = np.minimum(evidence, _tail_shares(_largest_deviations(self._line)))
        return EqualityTest(float(largest[0]), float(np.mean(evidence <= evidence[0])))

    @shows_progress
    def event_study(
        self,
        level: Any,
        min_e: float | None = None,
        max_e: float | None = None,
        balance_e: float | None = None,
    ) -> Aggregate:
        """The event study of one level.

        Parameters
        ----------
        level : value
            A level of `by`, or one of a few distinct doses.
        min_e, max_e, balance_e : number, optional
            As in `aggregate`. This result's limits do not carry over, but its direction does.

        Returns
        -------
        Aggregate
            The event times at which the level has treated units.
        """
        splitter = self._splitter
        basis = self._splitter.basis
        self._about.require_support("event_study()")
        position = _positions(basis, [level])
        averages = average_cells(splitter.cells, "event", min_e, max_e, balance_e, self._direction)
        terms = len(averages.keys) * basis.size
        if (
            terms > limits.LEVELS_TIMES_EVENTS
            or terms * self._joint.count > limits.DRAWS_TIMES_CELLS
        ):
            raise DataError(
                f"{basis.size} levels at {len(averages.keys):,} event times are past the limit of "
                f"{limits.LEVELS_TIMES_EVENTS:,}, or of {limits.DRAWS_TIMES_CELLS:,} drawn values. "
                "Keep fewer event times with min_e= and max_e=."
            )
        sizes = np.array([(splitter.treated(m).values == position).sum() for m in averages.members])
        if not sizes.any():
            raise DataError(f"No treated unit of these event times has the level {show(level)}.")
        keys = averages.keys[sizes > 0]
        members = [averages.members[k] for k in sizes.nonzero()[0]]
        # All the levels are drawn, so that their event studies share one set of draws.
        whole = averages.joint.select(slice(len(sizes)))
        every, errors = splitter.split(whole, averages.members)
        columns = sizes.nonzero()[0] * basis.size + position
        chosen = sparse.eye(len(every.estimates), format="csc")[:, columns]
        joint = every.linear(chosen)
        counted = keys >= 0
        by_event = every.estimates.reshape(-1, basis.size)[sizes > 0]
        scales = [splitter.scale(*row) for row in zip(members, by_event, strict=True)]
        weights = np.eye(len(keys))
        if counted.any():
            weights = np.column_stack([weights, counted / counted.sum()])
        scale = None
        if known := [scale.select(position) for scale in scales if scale is not None]:
            observed, signs = np.hstack([[s.observed, s.signs] for s in known])
            errors = errors and errors.linear(chosen)
            scale = Scale(observed, signs, splitter.cells.link, errors)
            scale = scale.averaged(joint.estimates, weights)
        of_level = replace(
            averages,
            keys=keys,
            joint=joint.linear(weights),
            members=members,
            has_overall=any(counted),
            scale=scale,
        )
        facts = [*self._about.facts, ("Level", f"{self._name} = {show(level)}")]
        about = replace(self._about, facts=facts)
        shown = shown_references(of_level, splitter.cells, about, min_e)
        return label_averages(of_level, about, splitter.cells, shown, "", sizes[sizes > 0])

    def plot(self, ax: "Axes | None" = None, *, alpha: float = 0.05) -> "Axes":
        check_alpha(alpha)
        index = self._index
        rest = (self.overall.params.item(), self._name, self._about, alpha, ax)
        if self._splitter.basis.knots is None:
            labels = [
                f"{at}\n({n:,})" for at, n in zip(index["at"], index["n_treated"], strict=True)
            ]
            return curves.levels(labels, self._joint, *rest)
        if len(index) == 1:
            return super().plot(ax, alpha=alpha)
        return curves.curve(index["at"].to_numpy(), self._joint, self._treated.values, *rest)

    plot.__doc__ = Effects.plot.__doc__

    def _with_overall(self) -> list[Effects]:
        return [self.overall, self]

    def _as_relative(self, joint: Joint, about: About) -> "Varying":
        whole = self._whole.relative(about.logged)
        return replace(self, _joint=joint, _about=about, _whole=whole, _slope=None, _line=None)

    @property
    def _name(self) -> str:
        return self._splitter.basis.variation.name

    def _grids(self, alpha: float) -> list[Grid]:
        slope = [] if self._slope is None else self._slope._grids(alpha)
        return [*self.overall._grids(alpha), *slope, self._grid(alpha, band=len(self._terms) > 1)]

    def _summary_notes(self) -> list[str]:
        return [*([f"{self.equality_test()}."] if len(self._terms) > 1 else []), *self._notes]


def _largest_deviations(joint: Joint) -> Floats:
    """In s.d.s, from zero for the estimates, and then from the estimates for each draw."""
    noise = ratio(joint.draws - joint.estimates, joint.sd())
    return np.abs(np.vstack([joint.z(), noise])).max(axis=1)


def _tail_shares(values: Floats) -> Floats:
    """For each value, the share that are at least as large."""
    return 1 - np.searchsorted(np.sort(values), values) / len(values)


def split_average(
    splitter: Splitter, whole: Aggregate, at: Any, window: tuple[Any, Any], direction: str | None
) -> Varying:
    """`whole` is the simple average of the cells within the `window` of event times."""
    basis = splitter.basis
    variation = splitter.basis.variation
    at = None if at is None else listed("at", at, limits.POINTS, whole._joint.count)
    members = average_cells(splitter.cells, "simple", *window, None, direction).members
    treated = splitter.treated(members[0])
    notes = list(whole._notes)
    if basis.knots is not None:
        points = _curve_points(variation.name, treated.values, at)
        index = pd.DataFrame({"at": points}, _curve_terms(variation.name, points))
    else:
        sizes = np.bincount(treated.values.astype(int), minlength=basis.size)[: len(basis.labels)]
        points = np.flatnonzero(sizes) if at is None else _positions(basis, at)
        empty = [basis.labels[k] for k in np.flatnonzero(sizes == 0) if at is None or k in points]
        if empty:
            notes.append(f"No treated unit here has {variation.name} = {examples(empty, 10)}.")
            if at is not None:
                raise DataError(notes[-1])
        labels = [basis.labels[k] for k in points]
        terms = [f"ATT({variation.name}={label})" for label in labels]
        index = pd.DataFrame({"at": labels, "n_treated": sizes[points]}, terms)
    if not index.index.is_unique:
        raise ValueError("at= repeats a value.")
    if variation.is_dose:
        notes.append(_DOSE_NOTE)
    if variation.is_id:
        notes.append(_OWN_EFFECT_NOTE)
    # Drawing the coefficients makes every choice of `at` a view of the same draws.
    coefficients, errors = splitter.split(whole._averages.joint.select(slice(1)), members)
    about = whole._about.with_feature("subgroup")
    slope = None
    weights = _slope_weights(basis, treated)
    if weights is not None:
        caption = "Average slope" if variation.is_dose else "Slope of the best straight line"
        of_slope = coefficients.linear(weights[:, None])
        slope = Effects(
            of_slope, pd.DataFrame(index=["slope"]), about.with_feature("contrast"), caption, notes
        )
    joint = coefficients.linear(basis.at(points).T)
    scale = splitter.scale(members[0], coefficients.estimates) if basis.knots is None else None
    if scale is not None:
        scale = scale._replace(errors=errors).select(points)
        joint = scale.shown(joint)
    line = None
    if weights is not None:
        positions = index["at"].to_numpy(dtype=float)
        line = joint.tangent.linear((positions - positions.mean())[:, None])
        line = coefficients.linear(_best_line(basis, treated)[:, None]) if at is None else line
    return Varying(
        joint,
        index,
        about,
        f"Effects by {variation.name}",
        notes,
        _splitter=splitter,
        _whole=whole,
        _treated=treated,
        _slope=slope,
        _line=line,
        _direction=direction,
        _scale=scale,
    )


def thin_levels(splitter: Splitter) -> list[str]:
    """A warning about the levels whose treated units lie in few clusters."""
    variation = splitter.basis.variation
    if variation.is_id:  # The user has asked for just that, and the result has a note on it.
        return []
    treated = splitter.treated(np.flatnonzero(splitter.cells.event_times >= 0))
    thin = []
    for position, level in enumerate(splitter.basis.labels):
        at_level = treated.values == position
        masses = by_cluster(treated.clusters[at_level], treated.weights[at_level]).values
        if at_level.any() and effective_count(masses) < _FEW_CLUSTERS - 1e-9:
            thin.append(f"{show(level)} ({count(len(masses), 'cluster')})")
    message = (
        f"Few treated clusters carry {variation.name} = {listing(thin)}. Those effects' intervals "
        "assume that a treated cluster is as noisy as a control one of its size and past."
    )
    return [message] if thin else []


def _positions(basis: Basis, wanted: list[Any]) -> Ints:
    """A level that spells a number, such as '07', answers to that number too."""
    levels = basis.labels
    known = {plain_number(level): k for k, level in enumerate(levels)}
    known |= {level: k for k, level in enumerate(levels)}
    for level in wanted:
        if not isinstance(level, Hashable) or level not in known:
            raise DataError(
                f"{basis.variation.name!r} has no level {level!r}. {nearest(level, levels)}"
            )
    return np.array([known[level] for level in wanted])


def _curve_points(name: str, values: Floats, at: Any) -> Any:
    low = values.min()
    high = values.max()
    if low == high:
        raise DataError(f"The treated units of these event times all have {name} = {low:g}.")
    if at is None:
        first, last = np.quantile(values, [0.05, 0.95])
        return np.linspace(first, last, _POINTS) if first < last else np.unique(values)
    if beyond := [point for point in at if not is_number(point) or not low <= point <= high]:
        raise DataError(
            f"at= must be numbers within the treated units' range of {name!r}, {low:g} to "
            f"{high:g}, but has {examples(beyond)}."
        )
    return np.array(at, dtype=float)


def _curve_terms(name: str, points: Any) -> list[str]:
    digits = next(
        (d for d in range(6, 17) if len({f"{p:.{d}g}" for p in points}) == len(points)), 17
    )
    return [f"ATT({name}={point:.{digits}g})" for point in points]


def _numbers(basis: Basis, positions: Any) -> Floats:
    if basis.knots is not None:
        return np.asarray(positions)
    return np.array(basis.labels, dtype=float)[positions.astype(int)]


def _best_line(basis: Basis, treated: Treated) -> Floats:
    """Its slope, as a combination of the coefficients."""
    centred = _numbers(basis, treated.values)
    centred = centred - treated.weights @ centred
    return (treated.weights * centred) @ basis.at(treated.values) / (treated.weights @ centred**2)


def _slope_weights(basis: Basis, treated: Treated) -> Floats | None:
    """The slope as a combination of the coefficients."""
    variation = basis.variation
    values = treated.values
    if variation.is_id or np.ptp(values) == 0 or not all(map(is_number, basis.labels)):
        return None
    if not variation.is_dose:
        return _best_line(basis, treated)
    if basis.knots is not None:
        return treated.weights @ basis.at(values, 1)
    # Between each dose and the next lower one, weighted by the units at the higher.
    masses = treated.weights @ basis.at(values)
    seen = np.flatnonzero(masses)
    rises = np.diff(np.eye(basis.size)[seen], axis=0) / np.diff(_numbers(basis, seen))[:, None]
    return masses[seen[1:]] @ rises / masses[seen[1:]].sum()
