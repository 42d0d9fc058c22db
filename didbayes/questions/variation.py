"""Split averages of the cells by the value of `by`, or by the dose.

The treated units' effects are regressed on a `Basis`, with the weights that they have in the
average. docs/method.md has the equations.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from didbayes.arrays import Floats, Grouping, Ints, chunks, covariance_root, ratio
from didbayes.cells.questions import Basis
from didbayes.estimators.bayes.robust import LEAST_DOF
from didbayes.estimators.bayes.target_noise import TargetNoise
from didbayes.joint.cells import Cells
from didbayes.joint.estimates import ByCluster, add_up, by_cluster
from didbayes.joint.factors import Factor, FactorLaw, Placed, cluster_factor
from didbayes.joint.law import Joint
from didbayes.joint.unit_effects import UnitEffects
from didbayes.questions.smoothing import choose_smoother


class Treated(NamedTuple):
    """The units of an average, each once. `noise` is a unit's relative variance."""

    values: Floats
    weights: Floats
    clusters: Ints
    noise: Floats


class Regression(NamedTuple):
    """Coefficients, and the terms of their error: by cluster, by cohort, and of their own."""

    coefficients: Floats
    shared: ByCluster
    borrowed: dict[int, Floats]
    independent: Floats
    dof: Floats


@dataclass(frozen=True)
class Splitter:
    """The `cells` of each of the `blocks` are columns of the fit's law."""

    basis: Basis
    blocks: list[UnitEffects]
    cells: Cells
    seed: int

    def treated(self, members: Ints) -> Treated:
        """The units behind the average of these cells, with weights that sum to one."""
        rows = [
            (b.units, b.values, b.shares * weights.sum(), b.clusters, b.unit_noise)
            for b, weights in self._weighted_blocks(members)
        ]
        units, values, weights, clusters, noise = map(np.concatenate, zip(*rows, strict=True))
        _, first, position = np.unique(units, return_index=True, return_inverse=True)
        summed: Any = np.bincount(position, weights)
        return Treated(values[first], summed, clusters[first], noise[first])

    def split(self, averages: Joint, members: list[Ints], outputs: Floats) -> Joint:
        """For each average in turn, the combinations of its coefficients in `outputs`' columns.

        Each draw is conditioned on the same draw of the `averages`, and so is joint with the fit's.
        """
        width, count = outputs.shape[1] + 1, len(members)
        centre, shared, independent, dofs = [], [], [], []
        borrowed: dict[int, list[Placed]] = {}
        for number, own in enumerate(members):
            treated = self.treated(own)
            design = self.basis.at(treated.values)
            masses = treated.weights @ design
            fit, asked = self._regress(own, treated), np.column_stack([outputs, masses])
            columns = number * width + np.arange(width)
            centre.append(fit.coefficients @ asked)
            shared.append(Placed(columns, fit.shared.combined(asked)))
            # The average also varies with which values the treated happen to have.
            mix = treated.weights * ((design - masses) @ fit.coefficients)
            shared.append(Placed(columns[-1:], by_cluster(treated.clusters, mix[:, None])))
            independent.append(Factor(columns, fit.independent @ asked))
            for cohort, loadings in fit.borrowed.items():
                term = ByCluster(np.arange(len(loadings)), loadings @ asked)
                borrowed.setdefault(cohort, []).append(Placed(columns, term))
            dofs.append(fit.dof[outputs.any(axis=1) & (masses > 0)])
        covariance = np.zeros((width * count, width * count))
        for columns, loadings in [*map(cluster_factor, [shared, *borrowed.values()]), *independent]:
            covariance[np.ix_(columns, columns)] += loadings.T @ loadings
        is_mean = np.arange(width * count) % width == width - 1
        across, estimates = covariance[is_mean][:, ~is_mean], np.array(centre)
        slopes = np.linalg.lstsq(covariance[is_mean][:, is_mean], across, rcond=1e-10)[0]
        rest = covariance[~is_mean][:, ~is_mean] - across.T @ slopes
        np.fill_diagonal(rest, np.maximum(np.diag(rest), 0.0))
        # The average's own estimate adjusts its prior for just that question, and so is the better.
        gaps = np.outer(averages.estimates - estimates[:, -1], outputs.sum(axis=0))
        dof = max(float(ratio(1.0, np.mean(1 / np.concatenate(dofs)))), LEAST_DOF)
        law = FactorLaw(
            (estimates[:, :-1] + gaps).ravel(),
            [Factor(np.arange(len(rest)), covariance_root(rest))],
            averages.count,
            self.seed + 2**62,
            dof,
        )
        return Joint(law.estimates, law.draws + (averages.draws - averages.estimates) @ slopes)

    def _weighted_blocks(self, members: Ints) -> list[tuple[UnitEffects, Floats]]:
        weights = np.zeros(len(self.cells.times))
        weights[members] = self.cells.sizes[self.cells.cohort_index[members]]
        return [
            (b, weights[b.cells] / weights.sum()) for b in self.blocks if weights[b.cells].any()
        ]

    def _regress(self, members: Ints, treated: Treated) -> Regression:
        basis, blocks = self.basis, self._weighted_blocks(members)
        design = basis.at(treated.values)
        gram = (design.T * treated.weights) @ design
        moments = sum(
            basis.at(b.values).T @ (b.shares * (b.effects @ weights)) + b.corrections @ weights
            for b, weights in blocks
        )
        outside = add_up([b.outside.combined(weights) for b, weights in blocks])
        unplaced = np.diag(np.sum([b.unplaced @ weights**2 for b, weights in blocks], axis=0))
        borrowed = self._borrowed(blocks)
        lent = np.concatenate(list(borrowed.values()))
        expected = lent.T @ lent + outside.values.T @ outside.values + unplaced
        gain, bias = choose_smoother(basis, gram, np.asarray(moments), expected)
        coefficients = gain @ moments

        own = add_up([self._residuals(b, weights, coefficients) for b, weights in blocks])
        shock = float(np.mean([b.shock for b, _ in blocks]))
        stretch, dof = _hidden_by_fitting(treated, design, gain, shock)
        skewness = np.sum([b.skewness @ weights for b, weights in blocks])
        lender = ByCluster(np.arange(len(lent)), lent)
        noise = TargetNoise(own.times(stretch), dof, lender, np.full(basis.size, skewness))
        share, target = noise.own_share(), noise.part()
        controls = outside.squares() + np.diag(unplaced)
        control_dof = np.min([b.dof for b, _ in blocks], axis=0)
        parts = ratio([target.variance, controls], target.variance + controls)
        wobble = parts[0] ** 2 / target.dof + ratio(parts[1] ** 2, control_dof)
        return Regression(
            coefficients,
            add_up([noise.own.times(np.sqrt(share)), outside]).combined(gain),
            {cohort: part * np.sqrt(1 - share) @ gain for cohort, part in borrowed.items()},
            np.vstack([np.sqrt(unplaced) @ gain, bias]),
            1 / np.maximum(wobble, 1e-9),
        )

    def _residuals(self, block: UnitEffects, weights: Floats, coefficients: Floats) -> ByCluster:
        """Each of the target's clusters' part in the moments, less what the curve explains."""
        design = self.basis.at(block.values)
        weighted = block.shares[:, None] * design
        corrections = ratio(block.corrections @ weights, weighted.sum(axis=0))
        residuals = block.effects @ weights - weights.sum() * design @ coefficients
        own = by_cluster(block.clusters, weighted * (residuals[:, None] + corrections))
        return own if block.inside is None else add_up([own, block.inside.combined(weights)])

    def _borrowed(self, blocks: list[tuple[UnitEffects, Floats]]) -> dict[int, Floats]:
        """By cohort, a root of the moments' covariance if the target were as noisy as controls."""
        roots: dict[int, Floats] = {}
        for block, weights in blocks:
            cohort = int(self.cells.cohort_index[block.cells[0]])
            columns, pattern = self._patterns[cohort]
            weighted = block.shares[:, None] * self.basis.at(block.values)
            sums = by_cluster(block.clusters, weighted).values
            relative = (weighted.T * block.unit_noise) @ weighted + block.shock * sums.T @ sums
            over_cells = pattern[:, np.searchsorted(columns, block.cells)] @ weights
            root = np.kron(over_cells[:, None], covariance_root(relative))
            roots[cohort] = roots.get(cohort, 0.0) + root
        return roots

    @cached_property
    def _patterns(self) -> dict[int, Factor]:
        """For each cohort, how the controls' noise is correlated across its cells."""
        terms: dict[int, list[Placed]] = {}
        for block in self.blocks:
            pattern = block.pattern
            if len(pattern.clusters) == 0:
                pattern = ByCluster(np.zeros(1, dtype=int), np.zeros((1, len(block.cells))))
            cohort = int(self.cells.cohort_index[block.cells[0]])
            terms.setdefault(cohort, []).append(Placed(block.cells, pattern))
        return {cohort: cluster_factor(own) for cohort, own in terms.items()}


def make_splitter(basis: Basis, blocks: list[UnitEffects], cells: Cells, seed: int) -> Splitter:
    """The blocks' cells are still numbered as they were planned."""
    estimated = np.sort(np.concatenate([block.cells for block in blocks]))
    blocks = [replace(block, cells=np.searchsorted(estimated, block.cells)) for block in blocks]
    return Splitter(basis, blocks, cells, seed)


def _hidden_by_fitting(
    treated: Treated, design: Floats, gain: Floats, shock: float
) -> tuple[Floats, Floats]:
    """`centring_stretch` for a regression: the stretch and the dof of each moment."""
    weighted, size = treated.weights[:, None] * design, design.shape[1]
    summing = Grouping(treated.clusters).matrix().tocsr()
    sums = summing @ weighted
    total = (weighted.T * treated.noise) @ weighted + shock * sums.T @ sums
    in_coefficients, seen = gain @ total @ gain, np.diag(total).copy()
    for part in chunks(len(sums), 1_000_000 // size**2):
        own = summing[part]
        grams = np.stack([own.multiply(column) @ design for column in weighted.T], axis=1)
        variances = np.stack([own.multiply(c * treated.noise) @ weighted for c in weighted.T], 1)
        variances += shock * sums[part, :, None] * sums[part, None, :]
        seen += ((grams @ in_coefficients) * grams - 2 * (grams @ gain) * variances).sum((0, 2))
    each = summing @ (weighted**2 * treated.noise[:, None]) + shock * sums**2
    visible = seen > 1e-9 * np.diag(total)
    dof = np.maximum(ratio(each.sum(axis=0) ** 2, (each**2).sum(axis=0)) - 1, 0.0)
    return np.sqrt(ratio(np.diag(total), seen * visible)), dof * visible
