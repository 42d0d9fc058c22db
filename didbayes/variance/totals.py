"""The sums of a variance's terms, and the weight that each estimate of it deserves."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from didbayes.arrays import Flags, Floats, ratio
from didbayes.joint.estimates import VariancePart

# Beside the clusters' own estimate of their variance, the model's is worth this many.
MODEL_DOF = 2.0


class Totals(NamedTuple):
    """Each array has an entry for each column, and the columns may be those of many blocks.

    Attributes
    ----------
    direct, borrowed
        Two estimates of the treated clusters' variance: theirs, on `direct_dof`, and the working
        model's, on `model_dof`. Beside the first, the second counts as `model_worth` clusters.
    controls
        The other clusters' variance, with the imbalance, on `controls_dof`.
    skewness
        That of the controls' noise.
    floored
        Whether the treated may err together, so that `direct` can only raise `borrowed`.
    """

    direct: Floats
    borrowed: Floats
    controls: Floats
    direct_dof: Floats
    controls_dof: Floats
    model_dof: Floats
    model_worth: Floats
    skewness: Floats
    floored: Flags

    @classmethod
    def side_by_side(cls, totals: Iterable["Totals"]) -> "Totals":
        return cls._make(map(np.concatenate, zip(*totals, strict=True)))

    def times(self, factors: Floats) -> "Totals":
        """Those of the estimates times these factors."""
        squares = factors**2
        return self._replace(
            direct=self.direct * squares,
            borrowed=self.borrowed * squares,
            controls=self.controls * squares,
        )

    def with_floor(self, floored: bool) -> "Totals":
        return self._replace(floored=np.full(len(self.floored), floored))

    def direct_share(self, noisier: Floats | float = 1.0) -> Floats:
        """The weight of `direct`, if `borrowed` is to be `noisier` times more (equation 12).

        A one-sided tail of skewness γ shows once in about γ² clusters. Treated clusters that have
        missed it have both too low a mean and too low a variance, so there the model counts more.
        """
        # Rounding must not decide a tie.
        would_raise = self.direct < (1 - 1e-9) * noisier * self.borrowed
        worth = self.model_worth * (1 + would_raise * self.skewness**2 / MODEL_DOF)
        return self.direct_dof / (self.direct_dof + worth) * ~(would_raise & self.floored)

    def parts(self) -> list[VariancePart]:
        """The treated clusters' and the others'."""
        share = self.direct_share()
        treated = share * self.direct + (1 - share) * self.borrowed
        inverse_dof = ratio(share**2, self.direct_dof) + (1 - share) ** 2 / self.model_dof
        return [
            VariancePart(treated, 1 / inverse_dof),
            VariancePart(self.controls, self.controls_dof),
        ]
