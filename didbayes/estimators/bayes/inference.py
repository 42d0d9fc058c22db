"""What the Bayesian estimator asks of its kind of inference."""

from abc import abstractmethod
from typing import ClassVar, NamedTuple

from didbayes.arrays import Floats, Ints
from didbayes.cells.block import Block, Pair
from didbayes.estimators.bayes.contribution import Contribution, Terms
from didbayes.estimators.bayes.counterfactual import Counterfactual
from didbayes.estimators.shared.records import Figures
from didbayes.joint.estimates import Estimates
from didbayes.joint.inference import Inference
from didbayes.variance.moments import Moments

# A block, and the fit of each of its comparisons.
FittedBlock = tuple[Block, list[Contribution]]


class Answers(NamedTuple):
    """A block's effects, the inference's own diagnostics, and what `by` or the dose needs."""

    estimates: Estimates
    figures: Figures
    moments: Moments | None = None


class BayesInference(Inference):
    """`shares` and `riesz` make it a `WeightRule`."""

    flat_level: ClassVar[bool]
    """Whether the process's level has a flat prior, and is not plugged in."""
    kernel: ClassVar[str]
    """The default one."""
    holds_out: ClassVar[bool]
    """Whether folds="auto" leaves out one cluster at a time, and deals no folds."""
    knows_clusters: ClassVar[bool]
    """Whether the process allows for a shock and a level that a cluster's units share."""

    @abstractmethod
    def shares(self, pair: Pair, folds: Ints) -> Floats: ...

    @abstractmethod
    def riesz(
        self, pair: Pair, shares: Floats, odds: Floats, members: Ints, train: Ints
    ) -> Floats: ...

    @abstractmethod
    def terms(self, fit: Counterfactual, position: int) -> Terms:
        """What the answer needs of the comparison in this position of its block."""

    @abstractmethod
    def answer(self, parts: list[FittedBlock]) -> list[Answers]:
        """Each block's effects, with the terms of their draws."""
