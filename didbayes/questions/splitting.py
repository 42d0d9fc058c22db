"""Split averages of the cells by the value of `by`, or by the dose.

The treated units' effects are regressed on a `Basis`, with the weights that they have in the
average. docs/method.md has the equations.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from didbayes.arrays import Floats, Ints, number_rows, ratio
from didbayes.cells.basis import Basis
from didbayes.joint.cells import Cells
from didbayes.joint.distribution import Joint
from didbayes.joint.estimates import ByCluster, Placed, TreatedMeans, add_up, by_cluster
from didbayes.joint.factors import Factor, FactorDistribution, cluster_factor
from didbayes.joint.influence import ErrorTerms, Influence, private
from didbayes.joint.scale import Scale
from didbayes.questions.smoothing import CurveSmoother, choose_smoother
from didbayes.solvers import covariance_root, symmetric_eigen
from didbayes.variance.borrowing import Source
from didbayes.variance.moments import Moments
from didbayes.variance.pooling import Pooled, student_tails
from didbayes.variance.rule import Variance, estimate_variances, modelled_loadings


class Treated(NamedTuple):
    """The treated units of an average, each once for every stratum that it is in."""

    values: Floats
    weights: Floats
    clusters: Ints


class Split(NamedTuple):
    """Coefficients on the basis, and the errors of the same functions' observed means, if known."""

    coefficients: Joint
    errors: Joint | None


class _Curve(NamedTuple):
    """The coefficients of one average on the basis.

    `response` is how far each moves when all counterfactuals move by one on the fitted scale.
    `variances` has each block's first cell, and its part in their variance.
    """

    coefficients: Floats
    response: Floats
    smoother: CurveSmoother
    variances: list[tuple[int, Variance]]


@dataclass(frozen=True)
class Splitter:
    """The `cells` of each of the `blocks` are columns of the fit's joint distribution.

    Their working models have a root of the controls' covariance in place of the many clusters,
    which those in `by_cluster` still have.
    """

    basis: Basis
    blocks: list[Moments]
    by_cluster: list[Moments]
    cells: Cells
    seed: int

    def treated(self, members: Ints) -> Treated:
        """The units behind the average of these cells, with weights that sum to one."""
        span = max(block.units.max() for block in self.blocks) + 1
        rows = [
            (
                self.cells.cohort_index[block.cells[0]] * span + block.units,
                block.values,
                block.shares * weights.sum(),
                block.clusters,
            )
            for block, weights in self._weighted_blocks(members)
        ]
        keys, values, weights, clusters = map(np.concatenate, zip(*rows, strict=True))
        _, first, position = np.unique(keys, return_index=True, return_inverse=True)
        summed: Any = np.bincount(position, weights)
        return Treated(values[first], summed, clusters[first])

    def split(self, averages: Joint, members: list[Ints]) -> Split:
        """For each average in turn, its coefficients on the basis.

        Each draw is conditioned on the same draw of the `averages`, and so is joint with the fit's.
        """
        size = self.basis.size
        count = len(members)
        centre = []
        masses = []
        curves = []
        for estimate, cells in zip(averages.estimates, members, strict=True):
            treated = self.treated(cells)
            curves.append(curve := self._regress(cells, treated))
            mass = treated.weights @ self.basis.at(treated.values)
            masses.append(mass)
            # The average's own estimate adjusts its prior for just that estimand, so is the better.
            gap = estimate - mass @ curve.coefficients
            centre.append(curve.coefficients + gap * ratio(curve.response, mass @ curve.response))
        pooled, biases = self._pool(curves)
        dofs = pooled.dof(np.tile(np.eye(size), (count, 1)) * np.concatenate(masses)[:, None])
        dof, stretch = student_tails(count / (np.sum(masses, axis=0) @ (1 / dofs)))

        def influence(find: Callable[[list[Ints]], ErrorTerms]) -> Influence:
            terms = Influence.of(partial(find, members), size * count, dof, exact=False)
            return terms.after(np.full(size * count, stretch))

        factors = pooled.factors([], stretch)
        covariance = _covariance([*factors, *biases], [*factors, *biases], size * count)
        of_averages = averages.covariance() * (1 - 2 / self.cells.joint.dof)
        slopes, rest = _given_averages(covariance, block_diag(*masses).T, of_averages)
        factor = Factor(np.arange(len(rest)), covariance_root(rest))
        apart = FactorDistribution(
            np.concatenate(centre), [factor], averages.count, self.seed + 2**62, dof
        )
        draws = apart.draws + (averages.draws - averages.estimates) @ slopes
        drawn = Joint(apart.estimates, draws, influence=influence(self._influence))
        if self.blocks[0].outcomes is None:
            return Split(drawn, None)

        of_means = pooled.factors_of_means([], self._all_means(members), stretch)
        across = _covariance(factors, of_means, size * count)
        slopes = np.linalg.lstsq(covariance, across, rcond=1e-10)[0]
        rest = _covariance(of_means, of_means, size * count) - across.T @ slopes
        np.fill_diagonal(rest, np.maximum(np.diag(rest), 0.0))
        factor = Factor(np.arange(len(rest)), covariance_root(rest))
        apart = replace(apart, estimates=np.zeros(len(rest)), factors=[factor], seed=apart.seed + 1)
        errors = apart.draws + (drawn.draws - drawn.estimates) @ slopes
        return Split(
            drawn, Joint(apart.estimates, errors, None, influence(self._influence_of_means))
        )

    def scale(self, members: Ints, effects: Floats) -> Scale | None:
        """Of the levels in an average whose `effects` are given, if their means are known."""
        totals = np.zeros((4, self.basis.size))
        for block, weights in self._weighted_blocks(members):
            if block.outcomes is None:
                return None
            by_function = block.shares[:, None] * self.basis.at(block.values)
            mass = by_function.sum(axis=0)
            observed = ratio(by_function, mass).T @ block.outcomes
            sign = self.cells.signs[block.cells[0]]
            counterfactual = observed - sign * block.means
            ones = np.ones_like(counterfactual)
            totals += mass * (np.array([ones, sign * ones, observed, counterfactual]) @ weights)
        signs, observed, counterfactual = ratio(totals[1:], totals[0])
        # Rises and falls mix on the side of the counterfactual, as in any average.
        observed = np.where(np.abs(signs) < 1 - 1e-9, counterfactual + signs * effects, observed)
        return Scale(observed, signs, self.cells.link)

    def _pool(self, curves: list[_Curve]) -> tuple[Pooled, list[Factor]]:
        """The variances of the curves side by side, and what smoothing may have erased of each."""
        size = self.basis.size
        sources = []
        biases = []
        for number, curve in enumerate(curves):
            columns = number * size + np.arange(size)
            for cell, variance in curve.variances:
                cohort = int(self.cells.cohort_index[cell])
                pool = int(self.cells.pools[cell])
                subgroups = cohort * size + np.arange(size)
                kinds = np.full(size, number)
                sources.append(Source(columns, variance, cohort, subgroups, kinds, pool))
            biases.append(Factor(columns, curve.smoother.bias))
        return Pooled(sources), biases

    def _pool_by_cluster(self, members: list[Ints]) -> tuple[Pooled, list[Factor]]:
        whole = replace(self, blocks=self.by_cluster)
        return whole._pool([whole._regress(cells, whole.treated(cells)) for cells in members])

    def _influence(self, members: list[Ints]) -> ErrorTerms:
        pooled, biases = self._pool_by_cluster(members)
        terms = pooled.influence([], self.basis.size)
        for columns, loadings in biases:
            terms |= private("smoothing", columns, loadings)
        return terms

    def _influence_of_means(self, members: list[Ints]) -> ErrorTerms:
        pooled, _ = self._pool_by_cluster(members)
        return pooled.influence_of_means(self._all_means(members), self.basis.size)

    def _all_means(self, members: list[Ints]) -> list[TreatedMeans]:
        size = self.basis.size
        return [
            means
            for number, cells in enumerate(members)
            for means in self._means(cells, number * size + np.arange(size))
        ]

    def _means(self, members: Ints, columns: Ints) -> list[TreatedMeans]:
        """Each block's part in the functions' observed means, over the average of these cells."""
        parts = []
        for block, weights in self._weighted_blocks(members):
            assert block.outcomes is not None
            shares = weights.sum() * block.shares[:, None] * self.basis.at(block.values)
            parts.append((block.clusters, shares, block.outcomes @ weights / weights.sum()))
        masses = sum(shares.sum(axis=0) for _, shares, _ in parts)
        means = ratio(sum(outcomes @ shares for _, shares, outcomes in parts), masses)
        return [
            TreatedMeans(
                columns,
                by_cluster(clusters, shares.sum(axis=1)).values,
                by_cluster(clusters, ratio(shares, masses) * (outcomes[:, None] - means)),
            )
            for clusters, shares, outcomes in parts
        ]

    def _weighted_blocks(self, members: Ints) -> list[tuple[Moments, Floats]]:
        weights = np.zeros(len(self.cells.times))
        weights[members] = self.cells.cell_sizes[members]
        weights /= weights.sum()
        return [
            (block, weights[block.cells]) for block in self.blocks if weights[block.cells].any()
        ]

    def _regress(self, members: Ints, treated: Treated) -> _Curve:
        """Equation 17 of method.md."""
        blocks = [self._averaged(*weighted) for weighted in self._weighted_blocks(members)]
        expected: dict[int, list[ByCluster]] = {}
        for block in blocks:
            on_moments = block.rows.coefficients[..., 0]
            (loadings,) = modelled_loadings(block.rows, [block.model], on_moments)
            expected.setdefault(self.cells.cohort_index[block.cells[0]], []).append(loadings)
        noise = np.concatenate([add_up(terms).values for terms in expected.values()])
        moments = np.sum([block.means[:, 0] for block in blocks], axis=0)
        design = self.basis.at(treated.values)
        gram = (design.T * treated.weights) @ design
        smoother = choose_smoother(self.basis, gram, moments, noise.T @ noise)
        response = smoother.gain @ sum(_on_treated(block).sum(axis=0) for block in blocks)
        variances = [
            (int(block.cells[0]), _variance(block, smoother.gain))
            for block in _about_the_curve(blocks, smoother.gain)
        ]
        return _Curve(smoother.gain @ moments, response, smoother, variances)

    def _averaged(self, block: Moments, weights: Floats) -> Moments:
        """The block's part in an average's moments, with the mean of its cells as one outcome."""
        rows = block.rows
        model = block.model
        mean = weights[:, None] / weights.sum()
        masses = weights.sum() * (block.shares @ self.basis.at(block.values))
        scale = model.scale.combined(mean)
        # Across cells, the imbalance is taken to be correlated as the noise is.
        imbalance = np.sqrt(ratio(np.maximum(block.imbalance, 0), model.scale.squares())) @ mean
        coefficients = rows.coefficients * masses[:, None]
        return replace(
            block,
            shares=block.shares * weights.sum(),
            unit_effects=None if block.unit_effects is None else block.unit_effects @ mean,
            means=masses[:, None] * (block.means @ mean),
            imbalance=(masses[:, None] * imbalance) ** 2 * scale.squares(),
            rows=replace(rows, coefficients=coefficients, residuals=rows.residuals @ mean),
            model=replace(model, scale=scale, skewness=model.skewness @ mean),
        )


def make_splitter(basis: Basis, blocks: list[Moments], cells: Cells, seed: int) -> Splitter:
    """The blocks' cells are still numbered as they were planned."""
    estimated = np.sort(np.concatenate([block.cells for block in blocks]))
    blocks = [replace(block, cells=np.searchsorted(estimated, block.cells)) for block in blocks]
    originals = list(blocks)
    by_stratum: dict[int, list[int]] = {}
    for number, block in enumerate(blocks):
        by_stratum.setdefault(cells.cohort_index[block.cells[0]], []).append(number)
    for numbers in by_stratum.values():
        # A root of the stratum's covariance serves as well as its many control clusters.
        scales = [Placed(blocks[k].cells, blocks[k].model.scale) for k in numbers]
        columns, root = cluster_factor(scales)
        for k in numbers:
            scale = ByCluster(np.arange(len(root)), root[:, columns.searchsorted(blocks[k].cells)])
            blocks[k] = replace(blocks[k], model=replace(blocks[k].model, scale=scale))
    return Splitter(basis, blocks, originals, cells, seed)


def _covariance(first: list[Factor], second: list[Factor], size: int) -> Floats:
    """Between two sets of columns, whose factors have the same normals in turn."""
    covariance = np.zeros((size, size))
    for one, other in zip(first, second, strict=False):
        if len(other.columns):
            covariance[np.ix_(one.columns, other.columns)] += one.loadings.T @ other.loadings
    return covariance


def _on_treated(block: Moments) -> Floats:
    """Treated rows × functions: their coefficients in the moments."""
    return block.rows.coefficients[block.rows.treated, :, 0]


def _about_the_curve(blocks: list[Moments], gain: Floats) -> list[Moments]:
    """With the treated's residuals taken about the curve of the whole average, where they can be.

    A cluster may be in several blocks. What the curve hides of its noise depends on its weight in
    all of them, so a level that is one cluster has nothing left to show.
    """
    unit_effects = [block.unit_effects for block in blocks if block.unit_effects is not None]
    if not unit_effects:
        return blocks
    fitted = gain @ sum(_on_treated(b).T @ y for b, y in zip(blocks, unit_effects, strict=True))
    keys = number_rows(np.concatenate([np.column_stack([b.clusters, b.values]) for b in blocks]))
    in_all_blocks = np.bincount(keys, np.concatenate([block.shares for block in blocks]))
    ends = np.cumsum([len(block.units) for block in blocks])
    result = []
    for block, effects, key in zip(blocks, unit_effects, np.split(keys, ends[:-1]), strict=True):
        rows = block.rows
        treated = block.rows.treated
        residuals = rows.residuals.copy()
        smoother = rows.smoother.copy()
        residuals[treated] = effects - rows.basis[treated] @ fitted
        repeats = ratio(in_all_blocks[key], np.bincount(key, block.shares)[key])
        smoother[treated] = repeats[:, None] * _on_treated(block) @ gain
        result.append(replace(block, rows=replace(rows, residuals=residuals, smoother=smoother)))
    return result


def _variance(block: Moments, gain: Floats) -> Variance:
    """The block's part in the variance of the coefficients."""
    rows = block.rows
    controls = ~block.rows.treated
    on_moments = rows.coefficients[..., 0]
    coefficients = (on_moments * block.stretch) @ gain
    growth = ratio(
        (coefficients[controls] ** 2).sum(axis=0), (on_moments[controls] ** 2).sum(axis=0)
    )
    rows = replace(rows, coefficients=coefficients[..., None])
    return estimate_variances(rows, [block.model], (growth[:, None] * block.imbalance)[None])[0]


def _given_averages(
    covariance: Floats, to_averages: Floats, of_averages: Floats
) -> tuple[Floats, Floats]:
    """The coefficients' slopes on the averages, and the covariance that is left.

    The averages' covariance A can exceed the M that the coefficients imply, since they also vary
    with the mix of the treated. The slopes divide by M plus the positive part of A - M, so each
    coefficient keeps its own variance.
    """
    across = to_averages.T @ covariance
    implied = across @ to_averages
    excess, directions = symmetric_eigen(of_averages - implied)
    total = implied + (directions * np.maximum(excess, 0.0)) @ directions.T
    slopes = np.linalg.lstsq(total, across, rcond=1e-10)[0]
    rest = covariance - slopes.T @ of_averages @ slopes
    np.fill_diagonal(rest, np.maximum(np.diag(rest), 0.0))
    return slopes, rest
