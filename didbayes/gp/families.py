"""Likelihoods for counts, flags and durations, as functions of the latent value η."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from didbayes.arrays import Flags, Floats


class Expansion(NamedTuple):
    """The log likelihood of each row, up to a constant, and its derivatives in η."""

    value: Floats
    score: Floats
    curvature: Floats
    """Minus the second derivative, W."""
    third: Floats


@dataclass(frozen=True)
class Family:
    """A likelihood and its link."""

    support: str
    supports: Callable[[Floats], Flags]
    link: Callable[[Floats], Floats]
    mean: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]
    """The derivative of the mean in η."""
    sensitivity: Callable[[Floats], Floats]
    """The derivative of the score in the outcome: one under a canonical link."""
    variance: Callable[[Floats], Floats]
    """The outcome's variance, given its mean."""
    expand: Callable[[Floats, Floats], Expansion]


def _exp(latent: Floats) -> Floats:
    return np.exp(np.minimum(latent, 300.0))


def _poisson(outcome: Floats, latent: Floats) -> Expansion:
    mean = _exp(latent)
    return Expansion(outcome * latent - mean, outcome - mean, mean, -mean)


def _bernoulli(outcome: Floats, latent: Floats) -> Expansion:
    mean = expit(latent)
    variance = mean * expit(-latent)
    value = outcome * latent - np.logaddexp(0, latent)
    return Expansion(value, outcome - mean, variance, -variance * (1 - 2 * mean))


def _exponential(outcome: Floats, latent: Floats) -> Expansion:
    relative = outcome * _exp(-latent)
    return Expansion(-latent - relative, relative - 1, relative, relative)


FAMILIES = {
    "poisson": Family(
        support="whole numbers of at least 0",
        supports=lambda outcome: (outcome >= 0) & (outcome == np.round(outcome)),
        link=np.log,
        mean=_exp,
        slope=_exp,
        sensitivity=np.ones_like,
        variance=lambda mean: mean,
        expand=_poisson,
    ),
    "bernoulli": Family(
        support="0 or 1",
        supports=lambda outcome: (outcome == 0) | (outcome == 1),
        link=logit,
        mean=expit,
        slope=lambda latent: expit(latent) * expit(-latent),
        sensitivity=np.ones_like,
        variance=lambda mean: mean * (1 - mean),
        expand=_bernoulli,
    ),
    # The canonical link -1/m needs η < 0, which no Gaussian process respects; the log link serves.
    "exponential": Family(
        support="positive numbers",
        supports=lambda outcome: outcome > 0,
        link=np.log,
        mean=_exp,
        slope=_exp,
        sensitivity=lambda latent: _exp(-latent),
        variance=np.square,
        expand=_exponential,
    ),
}
