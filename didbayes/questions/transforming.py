"""Any function of the terms, taken draw by draw."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from didbayes.arrays import Flags, Floats, ratio
from didbayes.errors import DataError, listing
from didbayes.joint.distribution import Joint
from didbayes.joint.nonlinear import NonlinearDistribution

_STEPS = 24
_DRAWS_SEARCHED = 1_000
# On its way to a draw, a function that passes this many times its distance there has met a pole.
_POLE = 4.0
_SHARE_PAST_POLE = 0.005
# Tails are heavy if the outermost percent of the draws adds over half to the s.d.
_OUTERMOST = 0.005
_HEAVY = 1.5


class Transformed(NamedTuple):
    """The new terms, and the old ones that they `depend_on` near the estimates.

    Some of the new may be `unbounded` there, or have `heavy` tails.
    """

    joint: Joint
    names: list[str]
    depend_on: list[str]
    unbounded: Flags
    heavy: Flags


class _Function:
    """The user's function, from an array of rows × terms to one of rows × new terms."""

    def __init__(
        self, function: Callable[[pd.DataFrame], Any], terms: list[str], name: str
    ) -> None:
        self._function = function
        self._terms = terms
        self._name = name
        self.names = [name]

    def __call__(self, values: Floats) -> Floats:
        with np.errstate(all="ignore"):
            answer = self._function(pd.DataFrame(values.copy(), columns=self._terms))
        answer = pd.DataFrame(dict(answer)) if isinstance(answer, Mapping) else answer
        numbers = np.asarray(answer, dtype=float)
        if numbers.ndim not in (1, 2) or len(numbers) != len(values) or numbers.size == 0:
            raise ValueError(
                "The function must give a value for each row of draws, as "
                f"lambda d: d[{self._terms[0]!r}] ** 2 does; or a frame or a dict of several."
            )
        if isinstance(answer, pd.DataFrame):
            self.names = [str(column) for column in answer.columns]
        elif numbers.ndim == 2 and numbers.shape[1] > 1:
            self.names = [f"{self._name} {number + 1}" for number in range(numbers.shape[1])]
        return numbers.reshape(len(values), -1)


def transform(
    joint: Joint, terms: list[str], function: Callable[[pd.DataFrame], Any], name: str
) -> Transformed:
    if not callable(function):
        raise TypeError("transform() takes a function of the frame of draws.")
    apply = _Function(function, terms, name)
    values = apply(np.vstack([joint.estimates, joint.draws]))
    estimates = values[0]
    draws = values[1:]
    if len(set(apply.names)) < len(apply.names):
        raise ValueError("The function gives two terms of one name.")
    names = np.array(apply.names, dtype=object)
    undefined = ~np.isfinite(values)
    if undefined.any():
        raise DataError(
            f"{listing(names[undefined.any(axis=0)])} is undefined or infinite in "
            f"{undefined.any(axis=1).mean():.1%} of the draws, so it has no posterior. Choose a "
            "function that exists for every value that the terms may take."
        )
    if not np.allclose(apply(joint.estimates[None])[0], estimates, rtol=1e-6, atol=0):
        raise ValueError("The function must work on each row of draws alone; use axis=1.")

    clipped = np.clip(draws, *np.quantile(draws, [_OUTERMOST, 1 - _OUTERMOST], axis=0))
    heavy = (draws.std(axis=0) > _HEAVY * clipped.std(axis=0)) & (np.ptp(clipped, axis=0) > 0)
    tangent = Joint(estimates, np.where(heavy, clipped, draws))
    slopes = _slopes(apply, joint)
    if (influence := joint.tangent.influence) is not None:
        tangent.influence = influence.after(slopes).approximate()
    used = [term for term, row in zip(terms, slopes, strict=True) if row.any()]
    unbounded = _has_pole(apply, joint, estimates, draws)
    return Transformed(NonlinearDistribution(tangent, draws), apply.names, used, unbounded, heavy)


def _slopes(apply: _Function, joint: Joint) -> Floats:
    """Terms × new terms: secants over one s.d. on either side, which a kink cannot mislead."""
    sds = joint.sd()
    rises = apply(joint.estimates + np.diag(sds)) - apply(joint.estimates - np.diag(sds))
    return np.nan_to_num(ratio(rises, 2 * sds[:, None]), posinf=0.0, neginf=0.0)


def _has_pole(apply: _Function, joint: Joint, estimates: Floats, draws: Floats) -> Flags:
    """Whether the function blows up between the estimates and a fair share of the draws."""
    moves = joint.draws[:_DRAWS_SEARCHED] - joint.estimates
    distances = np.abs(draws - estimates)
    usual = np.maximum(distances[:_DRAWS_SEARCHED], np.median(distances, axis=0))
    farthest = np.zeros_like(usual)
    for share in np.arange(1, _STEPS) / _STEPS:
        farthest = np.fmax(farthest, np.abs(apply(joint.estimates + share * moves) - estimates))
    return np.asarray(((farthest > _POLE * usual) & (usual > 0)).mean(axis=0) > _SHARE_PAST_POLE)
