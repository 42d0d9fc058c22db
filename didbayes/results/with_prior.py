"""Effects under a normal prior on one of them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from didbayes import limits
from didbayes.errors import DataError, is_number, warn
from didbayes.joint.distribution import Joint
from didbayes.joint.hypotheses import written_p
from didbayes.joint.joining import side_by_side
from didbayes.questions.normal_prior import update
from didbayes.results.effects import Effects, check_alpha
from didbayes.results.plots import priors as plots
from didbayes.results.terms import read_weights

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CONFLICT = 0.05


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EffectsWithPrior(Effects):
    """The result of `with_prior()`."""

    _term: int
    _prior: tuple[float, float]
    _without: Joint
    _disagreement: float
    _pvalue: float

    @property
    def disagreement(self) -> float:
        """The estimate from the data less the prior mean, in s.d.s of that gap."""
        return self._disagreement

    @property
    def disagreement_pvalue(self) -> float:
        """How often the prior and the noise together would make so wide a gap."""
        return self._pvalue

    def plot(self, ax: "Axes | None" = None, *, alpha: float = 0.05) -> "Axes":
        """Plot the prior, the data alone and the posterior, for the effect that has the prior.

        Parameters
        ----------
        ax : matplotlib axes, optional
            Where to draw.
        alpha : float
            Significance level; 0.05 gives 95% intervals.

        Returns
        -------
        matplotlib axes
        """
        check_alpha(alpha)
        posterior = self._joint.select(slice(self._term, self._term + 1))
        term = self._terms[self._term]
        return plots.prior_and_data(
            self._prior, self._without, posterior, term, self._about, alpha, ax
        )


def add_prior(result: Effects, mean: float, sd: float, term: str | None) -> EffectsWithPrior:
    about = result._about
    about.require_support("with_prior()")
    if not is_number(mean) or not is_number(sd) or sd <= 0:
        raise ValueError(f"mean={mean!r} and sd={sd!r} must be finite numbers, and sd positive.")
    parts = result._with_overall()
    if term is None and len(parts[0]._terms) > 1:
        raise ValueError(f"Name the effect that has the prior, such as term={result._terms[0]!r}.")
    if term is None:
        parts = parts[:1]
    index = pd.concat([part._index for part in parts])
    if len(index) > limits.JOINED_TERMS:
        raise DataError(
            f"{len(index):,} terms are past the limit of {limits.JOINED_TERMS:,}. Ask it of the "
            "result of aggregate() instead."
        )
    joint = side_by_side([part._joint for part in parts])
    term = index.index[0] if term is None else term
    position = int(read_weights(list(index.index), {term: 1.0}).argmax())
    without = joint.select(slice(position, position + 1))
    if not without.sd().all():
        raise DataError(f"{term} has no sampling variation, so no prior can move it.")
    posterior, disagreement, pvalue = update(joint, position, mean, sd, about.seed)
    prior = f"normal, mean {mean:g}, s.d. {sd:g}"
    comparison = (
        f"the data alone give {without.estimates.item():.4g} (s.d. {without.sd().item():.3g}), "
        f"which is {abs(disagreement):.1f} s.d. from the prior mean, counting both spreads "
        f"({written_p(pvalue)})"
    )
    doubts = []
    if pvalue < _CONFLICT:
        doubts.append(
            f"The prior and the data conflict: {comparison}. The posterior is a compromise that "
            "neither supports, so report the estimate without the prior too."
        )
        warn(doubts[0])
    about = about.with_feature(
        "with_prior",
        bayesian=True,
        facts=[*about.facts, ("Prior", f"on {term}: {prior}")],
        settings=about.settings | {"Prior": f"N({mean:g}, {sd:g}²)"},
        warnings=(*about.warnings, *doubts),
    )
    return EffectsWithPrior(
        posterior,
        index,
        about,
        f"{parts[-1]._caption or 'Effect'}, with a prior",
        [*parts[-1]._notes, f"For {term}, {comparison}."],
        _term=position,
        _prior=(float(mean), float(sd)),
        _without=without,
        _disagreement=disagreement,
        _pvalue=pvalue,
    )
