"""What `diagnostics` says of one comparison's process."""

from didbayes.arrays import ratio
from didbayes.estimators.bayes.counterfactual import Counterfactual
from didbayes.estimators.shared.figures import explained_share
from didbayes.estimators.shared.records import Figures
from didbayes.gp.families import FAMILIES


def describe_process(fit: Counterfactual, family: str) -> Figures:
    pair = fit.pair
    fitted = fit.model.description
    has_covariates = len(fitted.lengthscales) > 0
    dispersion = None
    if family != "gaussian":
        means = pair.outcomes[pair.controls] - fit.held_out.residuals
        variances = FAMILIES[family].variance(means)
        dispersion = ratio((fit.held_out.residuals**2).sum(axis=0), variances.sum(axis=0))
    return Figures(
        folds=len(fit.folds),
        held_out_r2=explained_share(pair, fit.held_out.residuals),
        solver=fitted.solver if has_covariates else "none",
        rank=fitted.rank * has_covariates,
        rank_limited=fitted.rank_limited,
        converged=fitted.converged,
        evaluations=fitted.evaluations,
        dispersion=dispersion,
        mean=fitted.mean,
        signal_sd=fitted.signal_sd * has_covariates,
        noise_sd=fitted.noise_sd,
    )
