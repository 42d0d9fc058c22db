"""Synthetic difference-in-differences (Arkhangelsky, Athey, Hirshberg, Imbens and Wager, 2021)."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from didbayes.arrays import Floats, Grouping, Ints, count_distinct, ratio
from didbayes.cells.block import Block
from didbayes.cells.plan import Plan
from didbayes.cells.trends.synthetic import HistoryBlock
from didbayes.errors import DataError, count
from didbayes.estimators.classic.inference import JackknifeInference, PlaceboInference
from didbayes.estimators.shared import figures
from didbayes.estimators.shared.checks import check_plan, require_an_effect
from didbayes.estimators.shared.columns import sort_columns
from didbayes.estimators.shared.options import ClassicOptions
from didbayes.estimators.shared.past_fit import with_past_fit
from didbayes.estimators.shared.propensity import logit_scores
from didbayes.estimators.shared.records import BlockFit, CohortFit, Figures
from didbayes.estimators.shared.simplex import dense_mixture, most_even_mixture
from didbayes.joint.estimates import ByCluster, Estimates, VariancePart, by_cluster

_PLACEBOS = 200
_CLUSTERS_FOR_JACKKNIFE = 5


class Weights(NamedTuple):
    """On the controls, and on the periods of the past."""

    units: Floats
    periods: Floats

    def changes(self, paths: Floats) -> Floats:
        """Each later outcome, less the weighted past."""
        past, later = np.split(paths, [len(self.periods)], axis=-1)
        return later - (past @ self.periods)[..., None]

    def effects(self, controls: Floats, treated: Floats) -> Floats:
        return self.changes(treated.mean(axis=0) - self.units @ controls)


def fit_weights(controls: Floats, treated: Floats, past: int, noise: float, size: int) -> Weights:
    """Paths are units × periods, the first `past` of them untreated; `size` is N₁T₁."""

    def centred(values: Floats) -> Floats:
        return values - values.mean(axis=0)

    before, after = np.hsplit(controls, [past])
    if noise == 0:
        return Weights(np.full(len(before), 1 / len(before)), np.full(past, 1 / past))
    unit_gaps = centred((before - treated[:, :past].mean(axis=0)).T)
    period_gaps = centred(before - after.mean(axis=1, keepdims=True))
    return Weights(
        dense_mixture(unit_gaps, past * np.sqrt(size) * noise**2),
        most_even_mixture(period_gaps, len(before) * (1e-6 * noise) ** 2),
    )


@dataclass(frozen=True)
class SyntheticEstimator:
    """`placebos` has a row of control clusters for each placebo policy.

    A block's cohort takes the `columns` of them that stand under its first cell.
    """

    options: ClassicOptions
    inference: JackknifeInference | PlaceboInference
    placebos: Ints
    columns: dict[int, slice]

    @classmethod
    def for_plan(cls, options: ClassicOptions, plan: Plan) -> "SyntheticEstimator":
        require_an_effect(plan, plan.skipped)
        cohorts = [memberships for memberships in plan.memberships if memberships]
        clusters = plan.data.clusters
        treated = [np.unique(clusters[memberships[0].target.units]) for memberships in cohorts]
        controls = np.unique(clusters[cohorts[0][0].comparisons[0].units])
        sizes = [len(adopters) for adopters in treated]
        kind = _choose(options.inference, treated, controls)
        ends = np.cumsum(sizes).tolist()
        rng = np.random.default_rng([options.seed, 9])
        placebos = controls[:, None]
        if kind is PlaceboInference and (ends[-1] > 1 or len(controls) > _PLACEBOS):
            placebos = np.array([rng.choice(controls, ends[-1], False) for _ in range(_PLACEBOS)])
        columns = {
            int(membership.cells[0]): slice(end - size, end)
            for memberships, size, end in zip(cohorts, sizes, ends, strict=True)
            for membership in memberships
        }
        inference = kind(options.draws, options.seed, len(clusters))
        return cls(options, inference, placebos, columns)

    def with_seed_of_draws(self, seed: int) -> "SyntheticEstimator":
        return replace(self, inference=replace(self.inference, seed=seed))

    def without_diagnostics(self) -> "SyntheticEstimator":
        return self

    def check(self, plan: Plan) -> None:
        check_plan(plan, self.options)

    def prepared(self, plan: Plan) -> "SyntheticEstimator":
        return self

    def fit_cohort(self, blocks: Iterable[Block]) -> CohortFit:
        return CohortFit([self._fit_block(block) for block in blocks], [])

    def _fit_block(self, block: Block) -> BlockFit:
        (pair,) = block.pairs
        cells = len(block.cells)
        assert isinstance(block, HistoryBlock)
        paths = np.hstack([block.history, pair.outcomes])
        past = block.history.shape[1]
        controls = paths[pair.controls]
        treated = paths[pair.target]
        noise = float(np.diff(controls[:, :past]).std(ddof=1))
        settings = past, noise * (noise > block.resolution), len(treated) * cells
        weights = fit_weights(controls, treated, *settings)
        influence = None
        if isinstance(self.inference, PlaceboInference):
            columns = self.columns[int(block.cells[0])]
            errors = _placebo_errors(
                controls, pair.clusters[pair.controls], self.placebos, columns, settings
            )
            changes = weights.changes(controls)
            influence = by_cluster(pair.clusters[pair.controls], changes.mean(axis=0) - changes)
            influence = influence.rescaled(errors.squares())[0]
        else:
            errors = _jackknife_errors(weights.changes(paths), weights.units, pair.clusters)
        estimates = Estimates(
            cells=block.cells,
            values=weights.effects(controls, treated),
            parts=self._parts(block, errors),
            normal=errors,
            influence=influence,
        )
        report = figures.report_pair(
            block.comparisons[0].role.name,
            pair,
            sort_columns(pair),
            logit_scores(pair, pair.covariates),
            np.repeat(weights.units[:, None], cells, axis=1),
            Figures(),
            capped=False,
        )
        return with_past_fit(figures.fitted_block(block, estimates, [report], Figures()), block)

    def _parts(self, block: Block, errors: ByCluster) -> list[VariancePart]:
        is_treated = np.isin(errors.clusters, block.target.clusters)
        is_treated &= isinstance(self.inference, JackknifeInference)
        return [
            VariancePart(
                errors.subset(rows).squares(),
                np.full(len(block.cells), max(group.cluster_count - 1.0, 1.0)),
            )
            for rows, group in zip((is_treated, ~is_treated), block.groups[::-1], strict=True)
        ]


def _choose(
    given: str, treated: list[Ints], controls: Ints
) -> type[JackknifeInference] | type[PlaceboInference]:
    """`treated` has each cohort's clusters."""
    fewest = min(map(len, treated))
    everyone = np.concatenate([*treated, controls])
    needed = len(everyone) - len(controls) + 2
    against = dict[str, str]()
    if fewest < 2:
        against["jackknife"] = "the jackknife needs two treated units or clusters in each cohort"
    if count_distinct(everyone) < len(everyone):
        against["placebo"] = "placebos need clusters that adopt as a whole"
    elif len(controls) < needed:
        against["placebo"] = (
            f"placebos need {count(needed, 'control')}, and there are {len(controls)}"
        )
    order = (
        ["placebo", "jackknife"] if fewest < _CLUSTERS_FOR_JACKKNIFE else ["jackknife", "placebo"]
    )
    for name in order if given == "analytic" else [given]:
        if name not in against:
            return PlaceboInference if name == "placebo" else JackknifeInference
    instead = "did_bayes" if len(against) == 2 else "the default inference"
    raise DataError(
        f"No standard error can be given: {'; '.join(against.values())}. Use {instead}."
    )


def _placebo_errors(
    controls: Floats,
    clusters: Ints,
    placebos: Ints,
    columns: slice,
    settings: tuple[int, float, int],
) -> ByCluster:
    """The estimates under each placebo policy, with the weights refitted under the same ridges."""
    values = []
    for adopters in placebos:
        rest = controls[~np.isin(clusters, adopters)]
        chosen = controls[np.isin(clusters, adopters[columns])]
        values.append(fit_weights(rest, chosen, *settings).effects(rest, chosen))
    return ByCluster(np.arange(len(values)), (values - np.mean(values, 0)) / np.sqrt(len(values)))


def _jackknife_errors(changes: Floats, on_controls: Floats, clusters: Ints) -> ByCluster:
    """What each cluster adds to the estimates, at fixed weights. The controls' rows come first."""
    grouping = Grouping(clusters)
    controls = len(on_controls)

    def means_without(weights: Floats) -> Floats:
        terms = weights[:, None] * changes
        left = 1 - grouping.sum(weights)[:, None]
        return np.where(left > 1e-9, ratio(terms.sum(axis=0) - grouping.sum(terms), left), np.nan)

    treated = np.arange(len(clusters)) >= controls
    synthetic = means_without(np.pad(on_controls, (0, treated.sum())))
    # As in R, the rest count equally where one cluster has all the weight.
    synthetic = np.where(np.isnan(synthetic), means_without(~treated / controls), synthetic)
    values = means_without(treated / treated.sum()) - synthetic
    return ByCluster(grouping.distinct, (values.mean(0) - values) * np.sqrt(1 - 1 / len(values)))
