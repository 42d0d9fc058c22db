"""What the Bayesian estimator asks of its kind of inference."""

from abc import abstractmethod
from typing import ClassVar

from didbayes.arrays import Floats, Ints
from didbayes.cells.block import Pair
from didbayes.estimators.bayes.cross_fit import Counterfactual
from didbayes.estimators.shared.records import Figures
from didbayes.joint.estimates import Estimates
from didbayes.joint.inference import Inference


class BayesInference(Inference):
    """`shares` and `riesz` make it a `WeightRule`."""

    flat_level: ClassVar[bool]
    """Whether the process's level has a flat prior, and is not plugged in."""
    kernel: ClassVar[str]
    """The default one."""
    holds_out: ClassVar[bool]
    """Whether folds="auto" leaves out one cluster at a time, and deals no folds."""

    @abstractmethod
    def shares(self, pair: Pair, folds: Ints) -> Floats: ...

    @abstractmethod
    def riesz(self, pair: Pair, shares: Floats, odds: Floats, own: Ints, train: Ints) -> Floats: ...

    @abstractmethod
    def estimates(self, cells: Ints, fits: list[Counterfactual], question: int) -> Estimates:
        """The answer to one question, with the terms of its draws."""

    def figures(self, fits: list[Counterfactual], estimates: Estimates) -> Figures:
        """Diagnostics of its own."""
        return Figures()
