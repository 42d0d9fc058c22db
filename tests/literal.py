"""The paper's algorithms, step by step: slow, with full draws of the function."""

import numpy as np
from scipy.special import expit

MU, NU, SIGMA, LENGTHSCALES = 0.3, 1.2, 0.8, np.array([0.9, 1.6])


def kernel(a, b):
    gaps = (a[:, None, :] - b[None, :, :]) / LENGTHSCALES
    return NU**2 * np.exp(-(gaps**2).sum(axis=2) / 2)


def gaussian_posterior(prior, y, controls):
    """The appendix on computation."""
    inverse = np.linalg.inv(prior[np.ix_(controls, controls)] + SIGMA**2 * np.eye(len(controls)))
    mean = MU + prior[:, controls] @ inverse @ (y[controls] - MU)
    return mean, prior - prior[:, controls] @ inverse @ prior[controls]


def function_draws(mean, covariance, draws, rng):
    return rng.multivariate_normal(mean, covariance, draws, method="eigh", check_valid="ignore")


def bootstrap_weights(clusters, draws, rng):
    """Step (b) of the clustered algorithm; with one unit per cluster it is that of Algorithm 1."""
    _, position, sizes = np.unique(clusters, return_inverse=True, return_counts=True)
    e = rng.exponential(size=(draws, len(sizes)))
    return (e / e.sum(axis=1, keepdims=True) / sizes)[:, position]


def att_draws(y, d, m, weights):
    return (weights * d * (y - m)).sum(axis=1) / (weights * d).sum(axis=1)


def outcome_regression(y, d, x, clusters, draws, rng):
    """Algorithm 1, and its clustered version."""
    m = function_draws(*gaussian_posterior(kernel(x, x), y, np.flatnonzero(d == 0)), draws, rng)
    return att_draws(y, d, m, bootstrap_weights(clusters, draws, rng))


def doubly_robust(y, d, x, clusters, fit_scores, folds, draws, rng, adjustment=1.0):
    """Algorithm 2 if there is one fold, and otherwise the appendix's cross-fitted algorithm."""
    by_fold = []
    for fold in np.unique(folds):
        own = folds == fold
        other = own if own.all() else ~own
        score, treated_share = fit_scores(other), d[other].mean()
        gamma = (d - score) / ((1 - score) * treated_share)
        gamma_0 = -score / (1 - score) / treated_share
        pilot, _ = gaussian_posterior(kernel(x, x), y, np.flatnonzero(other & (d == 0)))
        controls = np.flatnonzero(own & (d == 0))
        n_c = len(controls)
        scale = adjustment * NU * np.log(n_c) / (np.sqrt(n_c) * np.abs(gamma_0[controls]).mean())
        mean, covariance = gaussian_posterior(
            kernel(x, x) + scale**2 * np.outer(gamma_0, gamma_0), y, controls
        )
        m = function_draws(mean[own], covariance[np.ix_(own, own)], draws, rng)
        tau = att_draws(y[own], d[own], m, bootstrap_weights(clusters[own], draws, rng))
        by_fold.append(tau - (gamma[own] * (pilot[own] - m)).mean(axis=1))
    return np.mean(by_fold, axis=0)


def sample(n=150, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((n, 2))
    d = (rng.random(n) < expit(0.9 * x[:, 0])).astype(int)
    return np.sin(2 * x[:, 0]) + x[:, 1] / 2 + d + SIGMA * rng.standard_normal(n), d, x


class Pair:
    """The robust estimator of docs/method.md on one comparison and the target, in matrices."""

    def __init__(self, x, treated, weights, clusters):
        self.treated, self.controls, self.clusters = treated, ~treated, clusters
        self.weights = weights / weights[~treated].mean()
        self.signal = kernel(x, x)
        self.prior = self.signal + 1e7  # A huge constant stands in for the flat level.

    def smoother(self, train, prior=None):
        """Predictions at every unit, as a matrix that acts on all the outcomes."""
        prior = self.prior if prior is None else prior
        noise = np.diag(SIGMA**2 / self.weights[train])
        matrix = np.zeros_like(prior)
        matrix[:, train] = np.linalg.solve(prior[np.ix_(train, train)] + noise, prior[train]).T
        return matrix

    def held_out_smoother(self):
        """Each control is predicted without its cluster, and the target from all the controls."""
        matrix = self.smoother(self.controls)
        for cluster in np.unique(self.clusters[self.controls]):
            own = self.controls & (self.clusters == cluster)
            matrix[own] = self.smoother(self.controls & ~own)[own]
        return matrix

    def held_out_residuals(self, y):
        return (y - self.held_out_smoother() @ y)[self.controls]

    def shares(self, question=1.0):
        mass = self.weights * self.treated * question
        return mass / mass.sum()

    def fold(self, scores, own, question=1.0):
        """One fold's Riesz weights g, and its smoother under the adjusted prior."""
        capped = np.minimum(scores, 0.99)
        odds, controls, shares = capped / (1 - capped), own & self.controls, self.shares(question)
        tilted = self.weights * odds * controls * question
        riesz = shares * own - tilted / tilted.sum() * shares[own].sum()
        scale = np.hypot(NU, SIGMA) * np.log(controls.sum()) / np.sqrt(controls.sum())
        direction = scale * odds / np.average(odds, weights=self.weights * controls)
        return riesz, self.smoother(controls, self.prior + np.outer(direction, direction))

    def cross_fitted(self, scores, folds, question=1.0, adjusted=True):
        """The controls' weights b, and the matrix that gives the pilot."""
        weights, pilot = np.zeros(len(folds)), np.zeros_like(self.prior)
        for own in (folds == fold for fold in np.unique(folds)):
            riesz, posterior = self.fold(scores, own, question)
            posterior = posterior if adjusted else np.eye(len(folds))
            pilot[own] = self.smoother(self.controls & ~own)[own]
            weights += riesz @ pilot + (self.shares(question) * own - riesz) @ posterior
        return weights, pilot

    def by_cluster(self, scores, question=1.0):
        """The same when there are no folds, and the pilot leaves out one cluster at a time."""
        riesz, adjusted = self.fold(scores, np.ones(len(scores), bool), question)
        pilot = self.held_out_smoother()
        return riesz @ pilot + (self.shares(question) - riesz) @ adjusted, pilot

    def sums(self, arm):
        """Clusters × units: the matrix that sums one arm's units by cluster."""
        return (np.unique(self.clusters[arm])[:, None] == self.clusters) * arm * 1.0

    def comparison_variance(self, y, weights, doubt, question=1.0):
        shares, noise = self.shares(question), np.diag(SIGMA**2 / self.weights)
        held_out = np.eye(len(y)) - self.held_out_smoother()
        influence = self.sums(self.controls) * weights @ held_out
        error = (shares - weights) @ self.signal @ (shares - weights)
        in_controls = np.trace(influence @ (self.signal + noise) @ influence.T)
        in_controls -= weights @ noise @ weights
        on_target = np.eye(len(y)) - self.smoother(self.controls)
        posterior = on_target @ self.signal @ on_target.T
        posterior += (np.eye(len(y)) - on_target) @ noise @ (np.eye(len(y)) - on_target).T
        centred = self.sums(self.treated) * shares @ (np.eye(len(y)) - shares)
        in_residuals = in_controls + np.trace(centred @ posterior @ centred.T)
        own = self.weights * self.controls
        explained = 1 - own @ (held_out @ y) ** 2 / (own @ (y - own @ y / own.sum()) ** 2)
        shown, doubt = ((influence @ y) ** 2).sum(), doubt * max(explained, 0)
        surplus = np.clip(
            (in_residuals - error) / (in_controls + weights @ noise @ weights), 0, 0.25
        )
        unbiased = shown * (1 - surplus)
        biased = shown + min(error, in_residuals, shown)
        return max(error - in_residuals, 0) + (1 - doubt) * unbiased + doubt * biased

    def target_variance(self, y, pilot, noise):
        """`noise` is the covariance of the units' noise, up to scale."""
        shares, centring = self.shares(), np.eye(len(y)) - self.shares()
        sums = self.sums(self.treated) * shares
        each = np.diag(sums @ noise @ sums.T)
        seen = np.trace(sums @ centring @ noise @ (sums @ centring).T)
        own = ((sums @ centring @ (y - pilot @ y)) ** 2).sum() * each.sum() / seen
        totals = self.sums(self.controls) * self.weights
        residuals = totals @ (y - self.held_out_smoother() @ y)
        squares = residuals**2 / np.diag(totals @ noise @ totals.T)
        skewness = (np.sign(residuals) * squares**1.5).mean() / squares.mean() ** 1.5
        borrowed = each.sum() * squares.mean()
        dof = each.sum() ** 2 / (each**2).sum() - 1
        prior = 2 + 2 * skewness**2 if own < borrowed else 2
        return (dof * own + prior * borrowed) / (dof + prior)
