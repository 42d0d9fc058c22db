"""What a user can choose about the Gaussian process."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from didbayes import limits
from didbayes.errors import check_choice, check_integer, is_number
from didbayes.gp.kernels import KERNELS, Kernel


@dataclass(frozen=True, kw_only=True)
class GP:
    """Settings of the Gaussian-process prior on the controls' mean outcome change.

    The kernel has one length-scale per column of the design matrix. A hyperparameter left
    as None maximises the marginal likelihood of the controls.

    Parameters
    ----------
    solver : {"auto", "exact", "low_rank"}
        "auto" is exact for small samples, and low-rank wherever that is cheaper at the same
        accuracy.
    pooling : {"auto", "cell"}
        "auto" shares length-scales among the cells, each with its own level, signal and noise.
        Cells that clearly need different ones choose among a few sets. With "cell", each cell
        fits its own length-scales.
    lengthscales : float, sequence or mapping, optional
        In the units of the covariates: one number for all columns, one per column in the order
        of ``result.model.exog_columns``, or a mapping from some column names to numbers.
    signal_sd : float, optional
        The prior s.d. ν of the mean function, in the units of the outcome (of its link, for a
        family other than "gaussian").
    noise_sd : float, optional
        The s.d. σ of the outcome around its mean, for a control of average weight.
    mean : float, optional
        The prior mean μ, in the units of `signal_sd`. A fixed mean is taken as known under both
        kinds of inference.
    adjustment : float
        Multiplies the scale ςₙ of the doubly robust prior adjustment; 0 switches it off.
    max_rank : int
        The most features that the low-rank solver may use. A fit warns when it needs more.
    kernel : {"squared_exponential", "matern52", "matern32"}, optional
        From the smoothest to the roughest. The default is "matern32" under robust inference, and
        the paper's "squared_exponential" under model inference or with given `lengthscales`.

    Examples
    --------
    >>> GP(lengthscales={"age": 10.0}, solver="exact").solver
    'exact'
    """

    solver: str = "auto"
    pooling: str = "auto"
    lengthscales: float | Sequence[float] | Mapping[str, float] | None = None
    signal_sd: float | None = None
    noise_sd: float | None = None
    mean: float | None = None
    adjustment: float = 1.0
    max_rank: int = 1500
    kernel: str | None = None

    def __post_init__(self) -> None:
        check_choice("solver", self.solver, ["auto", "exact", "low_rank"])
        check_choice("pooling", self.pooling, ["auto", "cell"])
        if self.kernel is not None:
            check_choice("kernel", self.kernel, KERNELS)
        check_integer("max_rank", self.max_rank, 1)
        if self.max_rank > limits.RANK:
            raise ValueError(f"max_rank={self.max_rank} is past the limit of {limits.RANK:,}.")
        if self.solver == "exact" and self.max_rank != GP.max_rank:
            raise ValueError("max_rank cannot apply to solver='exact'.")
        for name in ("signal_sd", "noise_sd"):
            if getattr(self, name) is not None:
                _check_positive(name, getattr(self, name))
        if self.signal_sd and self.noise_sd and self.noise_sd < 1e-6 * self.signal_sd:
            raise ValueError("noise_sd below 1e-6 of signal_sd is beyond the arithmetic's reach.")
        if self.mean is not None and not is_number(self.mean):
            raise ValueError(f"mean={self.mean!r} must be a finite number.")
        if not is_number(self.adjustment) or self.adjustment < 0:
            raise ValueError(f"adjustment={self.adjustment!r} must be a number of at least 0.")
        if self.lengthscales is not None:
            object.__setattr__(self, "lengthscales", _validated_copy(self.lengthscales))

    def chosen_kernel(self) -> Kernel:
        """The correlation function that the solvers use."""
        return KERNELS[self.kernel or "squared_exponential"]


def _check_positive(name: str, value: Any) -> None:
    if not is_number(value) or value <= 0:
        raise ValueError(f"{name} must be positive and finite, not {value!r}.")


def _validated_copy(lengthscales: Any) -> Any:
    if hasattr(lengthscales, "items"):
        copy: Any = dict(lengthscales.items())
        values: Sequence[Any] = list(copy.values())
    elif np.ndim(lengthscales) == 0:
        copy = lengthscales
        values = [lengthscales]
    else:
        copy = values = tuple(lengthscales)
    for value in values:
        _check_positive("lengthscales", value)
    return copy
