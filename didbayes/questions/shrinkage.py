"""A hierarchical prior with heavy tails, applied to a joint distribution.

The effects are θ = Xβ + Lv, with a flat prior on β and vⱼ = s uⱼ. Each uⱼ is Cauchy, which is a
normal with a scale of its own, and s is half-Cauchy. Given the scales everything is normal
(method.md, equation 28), so only they are integrated out, on fixed points that no seed moves.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.linalg.lapack import dpotrf, dpotrs
from scipy.special import logsumexp, softmax

from didbayes.arrays import Floats, Ints, effective_count
from didbayes.joint.distribution import Joint
from didbayes.joint.estimates import ByCluster
from didbayes.joint.influence import Influence, Kind, Normals

_POINTS = (1024, 8192)
_ENOUGH_POINTS = 100
_LOG_STEP = 0.3
# In typical s.d.s. With no floor, many like effects make every interval too short (accuracy.md).
_LEAST_SPREAD = 0.25
_SWEEPS = 8
# Heavy tails may widen a posterior, which no normal site can. A site is at most this much wider.
_FLAT = 100.0


class Prior(NamedTuple):
    """The columns of X, whose coefficients are `free`, and of L, whose are `shrunk`."""

    free: Floats
    shrunk: Floats


class Shrunk(NamedTuple):
    """The posterior of the `effects`, draws of the `spread` s, and the `points` that carry them."""

    effects: Joint
    spread: Floats
    points: float


class Scales(NamedTuple):
    """Points (rows) for s and the s.d.s of v, with the logs of their importance weights."""

    spread: Floats
    sds: Floats
    log_weights: Floats


class _Contrasts(NamedTuple):
    """What the flat prior leaves of the estimates: `values` ~ N(`design` v, `covariance`)."""

    values: Floats
    design: Floats
    covariance: Floats

    def cholesky(self, sds: Floats) -> Floats:
        loadings = self.design * sds
        return dpotrf(self.covariance + loadings @ loadings.T, lower=True, overwrite_a=True)[0]


def exchangeable(count: int) -> Prior:
    """A common mean, and a deviation for each effect."""
    return Prior(np.ones((count, 1)), np.eye(count))


def smooth_path(times: Floats) -> Prior:
    """A free first value, and then a random walk with a slope."""
    times = (times - times[0]) / np.diff(times).min()
    steps = np.tri(len(times), len(times) - 1, -1) * np.sqrt(np.diff(times))
    return Prior(np.ones((len(times), 1)), np.column_stack([steps, times]))


def shrink(
    joint: Joint, chosen: Ints, prior: Prior, seed: int, fixed: Scales | None = None
) -> Shrunk:
    """The `chosen` terms get the prior, and the rest stay as they are.

    The scales are integrated out unless they are `fixed`, in units of the typical s.d.
    """
    covariance = joint.exact_covariance()[np.ix_(chosen, chosen)]
    unit = typical_sd(covariance)
    to_contrasts = null_space(prior.free.T)
    gain = covariance @ to_contrasts / unit
    among_contrasts = to_contrasts.T @ gain / unit
    # A little more on the diagonal keeps a singular covariance from failing by rounding.
    among_contrasts += 1e-10 * np.diag(among_contrasts).max() * np.eye(len(among_contrasts))
    values = joint.estimates[chosen] @ to_contrasts / unit
    contrasts = _Contrasts(values, to_contrasts.T @ prior.shrunk, among_contrasts)
    for points in _POINTS:
        scales = fixed or _place_points(contrasts, points)
        weights, pulls = _weigh_points(contrasts, scales)
        if effective_count(weights) >= _ENOUGH_POINTS:
            break

    rng = np.random.default_rng([seed, 12])
    positions = (rng.permutation(joint.count) + 0.5) / joint.count
    point_of = np.minimum(np.cumsum(weights).searchsorted(positions), len(weights) - 1)
    from_prior = rng.standard_normal((joint.count, scales.sds.shape[1])) * scales.sds[point_of]
    gaps = joint.draws[:, chosen] @ to_contrasts / unit - from_prior @ contrasts.design.T
    order = np.argsort(point_of, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(point_of[order])) + 1):
        root = contrasts.cholesky(scales.sds[point_of[rows[0]]])
        gaps[rows] = dpotrs(root, gaps[rows].T, lower=True)[0].T
    estimates = joint.estimates.copy()
    estimates[chosen] -= gain @ (weights @ pulls)
    draws = joint.draws.copy()
    draws[:, chosen] -= gaps @ gain.T
    moved = Joint(estimates, draws, influence=influence_after_prior(joint, draws))
    return Shrunk(moved, unit * scales.spread[point_of], float(effective_count(weights)))


def typical_sd(covariance: Floats) -> float:
    sds = np.sqrt(np.diag(covariance))
    return float(np.median(sds[sds > 0]))


def influence_after_prior(joint: Joint, draws: Floats) -> Influence:
    """For `join()`: what of the moved `draws` follows the old errors, and a rest of their own."""
    assert joint.influence is not None
    before, after = (values - values.mean(axis=0) for values in (joint.draws, draws))
    slopes = np.linalg.lstsq(before, after, rcond=1e-8)[0]
    rest = np.linalg.qr(after - before @ slopes, mode="r")
    rest *= np.sqrt((1 - 2 / joint.influence.dof) / len(draws))
    of_prior = {Normals(Kind.PRIVATE, "prior"): ByCluster(np.arange(len(rest)), rest)}
    return (
        joint.influence.after(slopes).plus(Influence.known(of_prior, draws.shape[1])).approximate()
    )


def _weigh_points(contrasts: _Contrasts, scales: Scales) -> tuple[Floats, Floats]:
    """Each point's posterior weight, and V⁻¹z for the contrasts z and their covariance V there."""
    pulls = np.empty((len(scales.sds), len(contrasts.values)))
    diagonals = np.empty_like(pulls)
    for point, sds in enumerate(scales.sds):
        root = contrasts.cholesky(sds)
        pulls[point] = dpotrs(root, contrasts.values, lower=True)[0]
        diagonals[point] = root.diagonal()
    log_likelihood = -np.log(diagonals).sum(axis=1) - pulls @ contrasts.values / 2
    return softmax(scales.log_weights + log_likelihood), pulls


def _place_points(contrasts: _Contrasts, points: int) -> Scales:
    """On a Latin hypercube, under an approximate posterior that the weights then correct."""
    top = np.log(max(np.linalg.norm(contrasts.values), np.diag(contrasts.covariance).max() ** 0.5))
    spreads = np.arange(np.log(_LEAST_SPREAD) + _LOG_STEP / 2, max(top, 0.0) + 4, _LOG_STEP)
    logs = np.arange(spreads[0] - 2, spreads[-1] + 5, _LOG_STEP)
    of_spread = spreads - np.logaddexp(0.0, 2 * spreads)
    # Given s, each s.d. is s/|Z| for a standard normal Z.
    excess = logs - spreads[:, None]
    of_sd = -excess - np.exp(-2 * excess) / 2
    of_sd -= np.log(np.sqrt(np.pi / 2) / _LOG_STEP)
    evidence, given_spread = _propagate(contrasts, np.exp(2 * logs), np.exp(2 * spreads), of_sd)
    # Flattened, in case the approximation is too sure.
    chance = softmax(0.7 * (of_spread + evidence))

    count = contrasts.design.shape[1]
    ranks = np.tile(np.arange(points), (count + 1, 1))
    uniform = (np.random.default_rng(0).permuted(ranks, axis=1).T + 0.5) / points
    spread = np.cumsum(chance).searchsorted(uniform[:, 0])
    below = np.cumsum(given_spread, axis=2)[..., :-1]
    sd = np.column_stack(
        [(below[spread, j] < uniform[:, [j + 1]]).sum(axis=1) for j in range(count)]
    )
    of_points = of_sd[spread[:, None], sd] - np.log(
        given_spread[spread[:, None], np.arange(count), sd]
    )
    log_weights = of_spread[spread] - np.log(chance[spread]) + of_points.sum(axis=1)
    return Scales(np.exp(spreads[spread]), np.exp(logs[sd]), log_weights)


def _propagate(
    contrasts: _Contrasts, variances: Floats, spreads: Floats, log_prior: Floats
) -> tuple[Floats, Floats]:
    """Expectation propagation (Minka, 2001), for each squared s among the `spreads`.

    A normal *site* stands in for each vⱼ's prior. It gives the log evidence, and the chance of each
    of the `variances` for each vⱼ (spreads × j × variances).
    """
    values, design, covariance = contrasts
    site_variance = np.repeat(spreads[:, None] + 1.0, design.shape[1], axis=1)
    site_mean = np.zeros_like(site_variance)
    for _ in range(_SWEEPS):
        total = covariance + (design * site_variance[:, None]) @ design.T
        residuals = values - site_mean @ design.T
        inverse = np.linalg.inv(total)
        solved = inverse @ design
        precision = np.einsum("mj,smj->sj", design, solved)
        # What the data and the other sites say of each vⱼ.
        mean = site_mean + np.einsum("sm,smj->sj", residuals, solved) / precision
        variance = np.maximum(1 / precision - site_variance, 1e-9 / precision)
        both = variance[..., None] + variances
        log_chance = log_prior[:, None] - (np.log(both) + mean[..., None] ** 2 / both) / 2
        of_sites = logsumexp(log_chance, axis=2)
        chance = np.exp(log_chance - of_sites[..., None])
        of_sites += (precision * (mean - site_mean) ** 2 - np.log(precision)) / 2
        kept = variances / both
        mean_kept = (chance * kept).sum(axis=2)
        varying = (chance * (kept - mean_kept[..., None]) ** 2).sum(axis=2)
        narrowing = np.minimum(mean_kept + varying * mean**2 / variance, _FLAT / (1 + _FLAT))
        new_variance = variance * narrowing / (1 - narrowing)
        new_mean = mean * (mean_kept - narrowing) / (1 - narrowing)
        damped = 2 / (1 / site_variance + 1 / new_variance)
        site_mean = damped * (site_mean / site_variance + new_mean / new_variance) / 2
        site_variance = damped
    fit = np.linalg.slogdet(total)[1] + np.einsum("sm,smn,sn->s", residuals, inverse, residuals)
    return of_sites.sum(axis=1) - fit / 2, chance
