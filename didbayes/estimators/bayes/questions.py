"""Answer a block's questions about `by` or the dose, as far as one block can."""

import numpy as np

from didbayes.cells.block import Block
from didbayes.estimators.bayes.cross_fit import Counterfactual, target_shares, unit_effects
from didbayes.estimators.bayes.inference import BayesInference
from didbayes.estimators.bayes.shared_clusters import Side, cluster_noise, in_estimate
from didbayes.joint.estimates import ByCluster, add_up, pooled_part
from didbayes.joint.unit_effects import UnitEffects


def keep_unit_effects(
    block: Block, fits: list[Counterfactual], inference: BayesInference
) -> UnitEffects:
    target, pair, shares = block.target, fits[0].pair, target_shares(fits, 0)
    assert target.variation is not None
    effects = unit_effects(fits, [fit.pilot_mean for fit in fits])
    weighted = shares[:, None] * target.questions[:, 1:]
    masses, corrections = weighted.sum(axis=0), -weighted.T @ effects
    unplaced, dof = np.zeros_like(corrections), np.full(len(masses), np.inf)
    sharing = [fit for fit in fits if fit.standing.with_target]
    inside, outside = {}, {}
    for k in np.flatnonzero(masses).tolist():
        answer = inference.estimates(block.cells, fits, k + 1)
        assert answer.normal is not None
        corrections[k] += masses[k] * answer.values
        unplaced[k] = masses[k] ** 2 * answer.own_variance
        dof[k] = np.median(pooled_part(answer.parts[1:]).dof)
        outside[k] = answer.normal.times(masses[k])
        if sharing:
            influence = add_up([fit.influence(fit.control_weights(k + 1)) for fit in sharing])
            inside[k] = influence.times(-masses[k])
    noise = cluster_noise(fits)
    weights = pair.weights[pair.target] / pair.weights[pair.controls].mean()
    side = Side.of([(shares, weights, target.clusters), *(in_estimate(f, 0) for f in sharing)])
    unit_noise = noise.law.of_units(weights)
    # The groups that share the target's clusters add their units' noise to its own.
    unit_noise *= side.coefficients**2 @ noise.law.of_units(side.weights) / (shares**2 @ unit_noise)
    return UnitEffects(
        cells=block.cells,
        units=target.units,
        clusters=target.clusters,
        values=target.variation,
        shares=shares,
        effects=effects,
        corrections=corrections,
        unplaced=unplaced,
        inside=_by_function(inside, corrections.shape) if sharing else None,
        outside=_by_function(outside, corrections.shape),
        unit_noise=unit_noise,
        shock=noise.law.shock,
        pattern=noise.pattern,
        skewness=noise.skewness(),
        dof=dof,
    )


def _by_function(terms: dict[int, ByCluster], shape: tuple[int, ...]) -> ByCluster:
    clusters = np.unique(np.concatenate([np.zeros(1, int), *(t.clusters for t in terms.values())]))
    values = np.zeros((len(clusters), *shape))
    for k, term in terms.items():
        values[np.searchsorted(clusters, term.clusters), k] = term.values
    return ByCluster(clusters, values)
