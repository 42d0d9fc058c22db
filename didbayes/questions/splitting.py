"""Split averages of the cells by the value of `by`, or by the dose.

The treated units' effects are regressed on a `Basis`, with the weights that they have in the
average. docs/method.md has the equations.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from didbayes.arrays import Floats, Ints, covariance_root, ratio
from didbayes.cells.basis import Basis
from didbayes.joint.cells import Cells
from didbayes.joint.distribution import Joint
from didbayes.joint.estimates import ByCluster, add_up, by_cluster
from didbayes.joint.factors import Factor, FactorDistribution, Placed, cluster_factor
from didbayes.questions.smoothing import CurveSmoother, choose_smoother
from didbayes.variance.moments import Moments
from didbayes.variance.pooling import Pooled, Source, student_tails
from didbayes.variance.rule import Variance, estimate_variance, modelled_loadings


class Treated(NamedTuple):
    """The units of an average, each once."""

    values: Floats
    weights: Floats
    clusters: Ints


class _Curve(NamedTuple):
    """Coefficients, their smoother, and each block's cohort and part in their variance."""

    coefficients: Floats
    smoother: CurveSmoother
    variances: list[tuple[int, Variance]]


@dataclass(frozen=True)
class Splitter:
    """The `cells` of each of the `blocks` are columns of the fit's law."""

    basis: Basis
    blocks: list[Moments]
    cells: Cells
    seed: int

    def treated(self, members: Ints) -> Treated:
        """The units behind the average of these cells, with weights that sum to one."""
        rows = [
            (b.units, b.values, b.shares * weights.sum(), b.rows.clusters[b.rows.treated])
            for b, weights in self._weighted_blocks(members)
        ]
        units, values, weights, clusters = map(np.concatenate, zip(*rows, strict=True))
        _, first, position = np.unique(units, return_index=True, return_inverse=True)
        summed: Any = np.bincount(position, weights)
        return Treated(values[first], summed, clusters[first])

    def split(self, averages: Joint, members: list[Ints]) -> Joint:
        """For each average in turn, its coefficients on the basis.

        Each draw is conditioned on the same draw of the `averages`, and so is joint with the fit's.
        """
        size, count = self.basis.size, len(members)
        centre, masses, sources, mixes, biases = [], [], [], [], []
        for number, own in enumerate(members):
            treated, columns = self.treated(own), number * size + np.arange(size)
            curve, design = self._regress(own, treated), self.basis.at(treated.values)
            masses.append(treated.weights @ design)
            # The average's own estimate adjusts its prior for just that question, so is the better.
            gap = averages.estimates[number] - masses[-1] @ curve.coefficients
            centre.append(curve.coefficients + gap)
            for cohort, variance in curve.variances:
                subgroups, kinds = cohort * size + np.arange(size), np.full(size, number)
                sources.append(Source(columns, variance, cohort, subgroups, kinds))
            biases.append(Factor(columns, curve.smoother.bias))
            # The average also varies with which values the treated happen to have.
            mix = treated.weights * ((design - masses[-1]) @ curve.coefficients)
            column = np.array([count * size + number])
            mixes.append(Placed(column, by_cluster(treated.clusters, mix[:, None])))
        pooled, mass = Pooled(sources), np.concatenate(masses)
        dofs = pooled.dof(np.tile(np.eye(size), (count, 1)) * mass[:, None])
        dof, stretch = student_tails(count / (np.sum(masses, axis=0) @ (1 / dofs)))
        covariance = np.zeros(((size + 1) * count,) * 2)
        for reached, loadings in [*pooled.factors(mixes, stretch), *biases]:
            covariance[np.ix_(reached, reached)] += loadings.T @ loadings
        to_average = np.vstack([block_diag(*masses).T, np.eye(count)])
        across, terms = to_average.T @ covariance, slice(count * size)
        slopes = np.linalg.lstsq(across @ to_average, across[:, terms], rcond=1e-10)[0]
        rest = covariance[terms, terms] - across[:, terms].T @ slopes
        np.fill_diagonal(rest, np.maximum(np.diag(rest), 0.0))
        factor = Factor(np.arange(len(rest)), covariance_root(rest))
        law = FactorDistribution(
            np.concatenate(centre), [factor], averages.count, self.seed + 2**62, dof
        )
        return Joint(law.estimates, law.draws + (averages.draws - averages.estimates) @ slopes)

    def _weighted_blocks(self, members: Ints) -> list[tuple[Moments, Floats]]:
        weights = np.zeros(len(self.cells.times))
        weights[members] = self.cells.cell_sizes[members]
        return [
            (b, weights[b.cells] / weights.sum()) for b in self.blocks if weights[b.cells].any()
        ]

    def _regress(self, members: Ints, treated: Treated) -> _Curve:
        """Equation 17 of method.md."""
        blocks = [_averaged(block, weights) for block, weights in self._weighted_blocks(members)]
        cohorts = [int(self.cells.cohort_index[block.cells[0]]) for block in blocks]
        design, expected = self.basis.at(treated.values), dict[int, list[ByCluster]]()
        for cohort, b in zip(cohorts, blocks, strict=True):
            loadings = modelled_loadings(b.rows, b.model, b.rows.coefficients[..., 0])
            expected.setdefault(cohort, []).append(loadings)
        noise = np.concatenate([add_up(terms).values for terms in expected.values()])
        moments = np.sum([block.means[:, 0] for block in blocks], axis=0)
        gram = (design.T * treated.weights) @ design
        smoother = choose_smoother(self.basis, gram, moments, noise.T @ noise)
        fitted = smoother.gain @ sum(
            b.rows.coefficients[b.rows.treated, :, 0].T @ b.unit_effects for b in blocks
        )
        variances = [_variance(block, smoother.gain, fitted) for block in blocks]
        return _Curve(smoother.gain @ moments, smoother, list(zip(cohorts, variances, strict=True)))


def make_splitter(basis: Basis, blocks: list[Moments], cells: Cells, seed: int) -> Splitter:
    """The blocks' cells are still numbered as they were planned."""
    estimated = np.sort(np.concatenate([block.cells for block in blocks]))
    blocks = [replace(block, cells=np.searchsorted(estimated, block.cells)) for block in blocks]
    for cohort in range(len(cells.sizes)):
        own = [k for k, block in enumerate(blocks) if cells.cohort_index[block.cells[0]] == cohort]
        # A root of the cohort's covariance serves as well as its many control clusters.
        columns, root = cluster_factor(
            [Placed(blocks[k].cells, blocks[k].model.scale) for k in own]
        )
        for k in own:
            scale = ByCluster(np.arange(len(root)), root[:, columns.searchsorted(blocks[k].cells)])
            blocks[k] = replace(blocks[k], model=replace(blocks[k].model, scale=scale))
    return Splitter(basis, blocks, cells, seed)


def _averaged(block: Moments, weights: Floats) -> Moments:
    """The block's part in an average's moments, with the mean of its cells as the one outcome."""
    rows, model, mean = block.rows, block.model, weights[:, None] / weights.sum()
    masses = weights.sum() * (block.shares @ rows.basis[rows.treated])
    scale = model.scale.combined(mean)
    # Across cells, the imbalance is taken to be correlated as the noise is.
    imbalance = np.sqrt(ratio(np.maximum(block.imbalance, 0), model.scale.squares())) @ mean
    return replace(
        block,
        unit_effects=block.unit_effects @ mean,
        means=masses[:, None] * (block.means @ mean),
        imbalance=(masses[:, None] * imbalance) ** 2 * scale.squares(),
        rows=replace(
            rows, coefficients=rows.coefficients * masses[:, None], residuals=rows.residuals @ mean
        ),
        model=replace(model, scale=scale, skewness=model.skewness @ mean),
    )


def _variance(block: Moments, gain: Floats, fitted: Floats) -> Variance:
    """Of the coefficients. The treated units' residuals are about the whole average's curve."""
    rows, treated, on_moments = block.rows, block.rows.treated, block.rows.coefficients[..., 0]
    coefficients, residuals, smoother = (
        on_moments @ gain,
        rows.residuals.copy(),
        rows.smoother.copy(),
    )
    residuals[treated] = block.unit_effects - rows.basis[treated] @ fitted
    smoother[treated] = coefficients[treated]
    growth = ratio(*((own[~treated] ** 2).sum(axis=0) for own in (coefficients, on_moments)))
    rows = replace(
        rows, coefficients=coefficients[..., None], residuals=residuals, smoother=smoother
    )
    return estimate_variance(rows, block.model, growth[:, None] * block.imbalance)
