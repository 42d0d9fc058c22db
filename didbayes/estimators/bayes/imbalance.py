"""The variance that the weights' imbalance in m adds (method.md, equation 15)."""

import numpy as np

from didbayes.arrays import Floats
from didbayes.estimators.bayes.counterfactual import Counterfactual
from didbayes.estimators.shared.figures import explained_share
from didbayes.joint.estimates import by_cluster

# Below this share of the noise, the process's error is not worth the cost of finding the treated's.
# Low-rank features alone may leave out 0.02.
_NEGLIGIBLE = 0.03
# The process can overstate its error in the tails, so it may take off no more than this share.
_MOST_SURPLUS = 0.25


def imbalance_variance(fit: Counterfactual, estimand: int) -> Floats:
    """The prior variance E of the imbalance, less the part R that the residuals already contain."""
    pair = fit.pair
    weights = fit.estimate.weights[estimand]
    if len(fit.model.description.lengthscales) == 0:
        return np.zeros(weights.shape[1])
    error = fit.model.prior_variance(fit.imbalance(estimand))
    in_residuals, noise = fit.held_out.expected_squares(weights)
    if (np.maximum(error, in_residuals) > _NEGLIGIBLE * noise).any():
        on_target = fit.on_target or fit.model.posterior(np.arange(pair.n_control, len(pair)))
        shares = fit.weighting.shares[pair.target, estimand]
        in_residuals = in_residuals + on_target.spread(shares, pair.clusters[pair.target])
    squares = by_cluster(pair.clusters[pair.controls], weights * fit.held_out.residuals).squares()
    surplus = np.minimum(np.maximum(in_residuals - error, 0.0), _MOST_SURPLUS * squares)
    # Under wrong odds the error is a bias, which does not show in the residuals at all.
    signal = np.fmax(explained_share(pair, fit.held_out.residuals), 0.0)
    wrong_odds = fit.weighting.misspecification * signal
    bias = np.minimum(np.minimum(error, in_residuals), squares)
    variance = (
        np.maximum(error - in_residuals, 0.0) - (1 - wrong_odds) * surplus + wrong_odds * bias
    )
    # Another learner has no weights to trace its error through, so all that it moved counts.
    return variance + fit.pilot_shift[estimand] ** 2
