"""All the estimated cells of a fit, with their joint law."""

from dataclasses import dataclass, replace

import numpy as np

from didbayes.arrays import Flags, Floats, Ints, count_distinct
from didbayes.cells.plan import Plan
from didbayes.data.dataset import Dataset
from didbayes.data.periods.clock import event_time
from didbayes.errors import DataError
from didbayes.joint.estimates import ByCluster, Estimates, VariancePart, by_cluster, pooled_part
from didbayes.joint.inference import Inference, Layout
from didbayes.joint.law import Joint
from didbayes.joint.scale import Scale


@dataclass(frozen=True, kw_only=True)
class Cells:
    """The estimated cells on the clock's axis, and the law of them and the cohorts' sizes.

    `joint` has one column per cell, and then one per size. `target` and `comparisons` split each
    cell's variance. `skipped` holds the cohort, time and sign of each cell that was skipped.
    `cohort_index` numbers a cell's stratum, and `size_index` its size: a cohort's, or where
    treatment rises and falls that of its own events. `doses` are then as `Switches` gives them.
    `elapsed` is the time that had passed at each period, and `targets` has each cell's units.
    `observed` is their mean outcome, where its level is known.
    """

    joint: Joint
    cohorts: Floats
    times: Floats
    bases: Floats
    cohort_index: Ints
    size_index: Ints
    signs: Ints
    doses: Floats | None
    target: VariancePart
    comparisons: VariancePart
    borrows_noise: bool
    clusters: int
    periods: Floats
    elapsed: Floats
    targets: list[Ints]
    anticipation: int
    skipped: Floats
    observed: Floats | None
    proportional: bool

    @property
    def event_times(self) -> Floats:
        return event_time(self.cohorts, self.times)

    @property
    def leads(self) -> Ints:
        """The cells before treatment, and before any anticipation of it."""
        return np.flatnonzero(self.event_times < -self.anticipation)

    @property
    def sizes(self) -> Floats:
        return self.joint.estimates[len(self.times) :]

    @property
    def cell_sizes(self) -> Floats:
        return self.sizes[self.size_index]

    @property
    def scale(self) -> Scale | None:
        if self.observed is None:
            return None
        return Scale(self.observed, 1.0 * self.signs, self.proportional)

    def as_assumed(self) -> "Cells":
        """With the effects on the scale of the assumption."""
        if not self.proportional:
            return self
        assert self.scale is not None and self.observed is not None
        effects, ones = self.effects(), np.ones(len(self.sizes))
        logs = np.append(self.scale.assumed(effects).estimates, self.sizes)
        factors = np.append(1 / (self.observed - effects.estimates), ones)
        return replace(self, joint=self.joint.rescaled(logs, factors), proportional=False)

    def count_treated(self, members: Ints) -> int:
        """The units in the targets of these cells, each counted once in a stratum."""
        distinct = {id(self.targets[cell]): cell for cell in members}
        by_stratum: dict[int, list[Ints]] = {}
        for cell in distinct.values():
            by_stratum.setdefault(self.cohort_index[cell], []).append(self.targets[cell])
        return sum(count_distinct(np.concatenate(units)) for units in by_stratum.values())

    def effects(self) -> Joint:
        """The law of the cells alone."""
        return self.joint.select(slice(len(self.times)))


def join_cells(
    plan: Plan,
    estimates: list[Estimates],
    targets: list[Ints],
    used: Flags,
    inference: Inference,
    *,
    in_levels: bool,
) -> Cells:
    """`targets` holds the units behind each of the `estimates`, and `used` those in any group."""
    numbers = np.concatenate([part.cells for part in estimates])
    order, estimated = np.argsort(numbers), np.sort(numbers)
    strata, cohort_index = np.unique(plan.stratum_of[estimated], return_inverse=True)
    blocks = [replace(part, cells=np.searchsorted(estimated, part.cells)) for part in estimates]
    size_index: Ints
    if plan.switches is None:
        counted, cohorts = (
            _counted_units(plan, estimates, targets, used),
            np.unique(plan.cohorts[estimated]),
        )
        sizes = _cohort_sizes(plan, counted, used, cohorts, inference)
        size_index, doses = cohort_index, None
    else:
        sizes, size_index, doses = _events(plan, estimates, targets, used, inference)
        size_index, doses = size_index[estimated], doses[estimated]
    histories = [plan.strata[number].history[-1:] for number in strata]
    pools = np.array([histories.index(history) for history in histories])[cohort_index]
    joint = inference.join(
        Layout(blocks, cohort_index, size_index, pools, plan.post[estimated], sizes)
    )
    require_finite(joint)

    def in_order(parts: list[VariancePart]) -> VariancePart:
        return VariancePart(*(np.concatenate(field)[order] for field in zip(*parts, strict=True)))

    times = plan.data.periods[plan.times]
    of_cell = [units for part, units in zip(estimates, targets, strict=True) for _ in part.cells]
    means = [
        mean_outcomes(
            plan.data, units, plan.bases[part.cells[0]], plan.times[part.cells], inference
        )
        for part, units in zip(estimates, targets, strict=True)
    ]
    return Cells(
        joint=joint,
        cohorts=plan.cohorts[estimated],
        times=times[estimated],
        bases=plan.data.periods[plan.bases[estimated]],
        cohort_index=cohort_index,
        size_index=size_index,
        signs=plan.signs[estimated],
        doses=doses,
        target=in_order([part.parts[0] for part in estimates]),
        comparisons=in_order([pooled_part(part.parts[1:]) for part in estimates]),
        borrows_noise=inference.borrows_noise,
        clusters=count_distinct(plan.data.clusters[used]),
        periods=plan.data.periods,
        elapsed=plan.data.elapsed,
        targets=[of_cell[cell] for cell in order],
        anticipation=plan.spec.anticipation,
        skipped=np.delete(np.column_stack([plan.cohorts, times, plan.signs]), numbers, axis=0),
        observed=np.concatenate(means)[order] if in_levels else None,
        proportional=plan.spec.trends == "proportional",
    )


def mean_outcomes(
    data: Dataset, units: Ints, base: int, times: Ints, inference: Inference
) -> Floats:
    """The units' mean in each of these periods, weighted as in an effect; NaN if one is absent."""
    if not data.design.panel:
        base, times = 0, 0 * times
    weights = data.weights[data.rows[units, base if data.rows.shape[1] > 1 else 0]]
    mass = inference.target_mass(weights / weights.max(), data.clusters[units])
    return mass @ data.outcomes[units][:, times] / mass.sum()


def require_finite(joint: Joint) -> None:
    """Floating-point trouble anywhere in a fit is judged by its result."""
    if not joint.is_finite():
        raise DataError(
            "The fit overflowed. Rescale outcomes, covariates or weights that are extreme."
        )


def _counted_units(
    plan: Plan, estimates: list[Estimates], targets: list[Ints], used: Flags
) -> Flags:
    """The units in the cohorts' shares: those of a post-treatment cell, if the cohort has one."""
    cohorts, post, eligible = plan.data.cohorts, plan.post, plan.data.eligible
    if not plan.data.design.panel:  # As in R, the cohort's rows of every period count.
        return used if eligible is None else used & eligible
    in_any, in_post = np.zeros((2, len(cohorts)), dtype=bool)
    for part, units in zip(estimates, targets, strict=True):
        in_any[units] = True
        in_post[units] |= post[part.cells].any()
    return in_post | (in_any & ~np.isin(cohorts, cohorts[in_post]))


def _events(
    plan: Plan, estimates: list[Estimates], targets: list[Ints], used: Flags, inference: Inference
) -> tuple[list[ByCluster], Ints, Floats]:
    """A size for each set of events; and each planned cell's number among those, and its doses."""
    assert plan.switches is not None
    data, sizes, numbers = plan.data, list[ByCluster](), dict[tuple[int, bytes], int]()
    index, doses = np.zeros(len(plan.times), dtype=int), np.zeros((len(plan.times), 2))
    per_weight = np.zeros(len(used))
    per_weight[used] = inference.target_mass(np.ones(used.sum()), data.clusters[used])
    per_weight /= np.nanmax(data.weights[data.account.kept])
    for part, units in zip(estimates, targets, strict=True):
        number = int(plan.stratum_of[part.cells[0]])
        stratum, key = plan.strata[number], (number, units.tobytes())
        if numbers.setdefault(key, len(sizes)) == len(sizes):
            mass = per_weight[units] * data.weights[data.rows[units, stratum.reference]]
            sizes.append(by_cluster(data.clusters[units], mass[:, None]))
        index[part.cells] = numbers[key]
        doses[part.cells] = plan.switches.doses(stratum, units, plan.times[part.cells])
    return sizes, index, doses


def _cohort_sizes(
    plan: Plan, counted: Flags, used: Flags, cohorts: Floats, inference: Inference
) -> list[ByCluster]:
    clusters = plan.data.clusters[used]
    mass = inference.target_mass(plan.unit_weights()[used], clusters)
    members = ((counted & (plan.data.cohorts == cohort))[used] for cohort in cohorts)
    return [by_cluster(clusters[own], mass[own, None] / mass.max()) for own in members]
