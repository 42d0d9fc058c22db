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

    def __init__(self, x, treated, weights, clusters, shock=0.0):
        self.treated, self.controls, self.clusters = treated, ~treated, clusters
        self.weights = weights / weights[~treated].mean()
        self.signal = kernel(x, x)
        self.shocks = SIGMA**2 * shock * (clusters[:, None] == clusters) * self.controls
        self.noise = np.diag(SIGMA**2 / self.weights) + self.shocks * self.controls[:, None]
        self.prior = self.signal + 1e7  # A huge constant stands in for the flat level.

    def smoother(self, train, prior=None, with_shocks=False):
        """Predictions at every unit, as a matrix that acts on all the outcomes."""
        prior = self.prior if prior is None else prior
        cross, matrix = prior[train], np.zeros_like(prior)
        if with_shocks:  # The target gets the controls' mean shock.
            shocks = self.shocks * self.controls[:, None]
            shocks[self.treated] = np.average(shocks, axis=0, weights=self.weights * self.controls)
            cross = cross + shocks.T[train]
        matrix[:, train] = np.linalg.solve((prior + self.noise)[np.ix_(train, train)], cross).T
        return matrix

    def left_out(self):
        """Each control is predicted without its cluster, and the target from all the controls."""
        matrix = self.smoother(self.controls)
        for cluster in np.unique(self.clusters[self.controls]):
            own = self.controls & (self.clusters == cluster)
            matrix[own] = self.smoother(self.controls & ~own)[own]
        return matrix

    def level_shares(self):
        """Row i holds the shares that its cluster's controls have in the level."""
        precision = np.linalg.solve(self.noise, 1.0 * self.controls)
        same = (self.clusters[:, None] == self.clusters) * self.controls[:, None]
        return same * precision / precision.sum()

    def held_out_smoother(self):
        left_out = self.left_out()
        return left_out + self.level_shares() @ (np.eye(len(left_out)) - left_out)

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
        return riesz, self.smoother(controls, self.prior + np.outer(direction, direction), True)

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

    def imbalance(self, y, weights, wrong_odds, question=1.0):
        """Equation 15."""
        shares, identity, noise = self.shares(question), np.eye(len(y)), self.noise
        held_out, level = identity - self.held_out_smoother(), self.level_shares()
        sums = self.sums(self.controls) * weights
        error = (shares - weights) @ self.signal @ (shares - weights)
        half_kept = identity - level / (1 + np.sqrt(1 - level.sum(axis=1, keepdims=True)))
        influence = sums @ half_kept @ (identity - self.left_out())
        own_noise = weights @ noise @ weights
        in_controls = max(np.trace(influence @ (self.signal + noise) @ influence.T) - own_noise, 0)
        smoother = self.smoother(self.controls)
        posterior = (identity - smoother) @ self.signal @ (identity - smoother).T
        posterior += smoother @ noise @ smoother.T
        centred = self.sums(self.treated) * shares @ (identity - shares)
        in_residuals = in_controls + np.trace(centred @ posterior @ centred.T)
        own = self.weights * self.controls
        explained = 1 - own @ (held_out @ y) ** 2 / (own @ (y - own @ y / own.sum()) ** 2)
        squares, wrong = ((sums @ held_out @ y) ** 2).sum(), wrong_odds * max(explained, 0)
        surplus = np.clip(in_residuals - error, 0, squares / 4)
        bias = min(error, in_residuals, squares)
        return max(error - in_residuals, 0) - (1 - wrong) * surplus + wrong * bias


def variance_rule(c, gaps, weights, clusters, groups, covariance, imbalance):
    """Equations 8 to 12 for one estimate. The last group is the treated."""
    same_group, members = (
        groups[:, None] == groups,
        1.0 * (np.unique(clusters)[:, None] == clusters),
    )
    centring = np.eye(len(c)) - same_group * weights / (same_group @ weights)[:, None]
    treated = members @ (groups == groups.max()) > 0

    def moments(coefficients):
        sums = members * coefficients
        seen = sums @ centring
        return seen @ gaps, np.diag(sums @ covariance @ sums.T), np.diag(seen @ covariance @ seen.T)

    together = same_group * (clusters[:, None] == clusters)
    u, v, expected = moments(np.sign(same_group @ c) * weights / (together @ weights))
    sample = (u / np.sqrt(v))[~treated]
    scale = sample @ sample / (expected / v)[~treated].sum()
    sample[np.abs(sample).argmax()] = 0.0
    u, v, expected = moments(c)
    total = imbalance
    for side in (treated, ~treated):
        visible = expected[side].sum() / v[side].sum()
        own, modelled = u[side] @ u[side] / visible, scale * v[side].sum()
        dof = v[side].sum() ** 2 / (v[side] @ v[side]) * min(visible, 1)
        worth = (2 + np.mean(sample**3) ** 2 / np.mean(sample**2) ** 3 * (own < modelled)) * (
            side is treated
        )
        total += (dof * own + worth * modelled) / (dof + worth)
    return total
