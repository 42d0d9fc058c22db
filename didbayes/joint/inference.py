"""What the pipeline asks of a kind of inference. Each estimator has its own kinds."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from didbayes.arrays import Floats, Ints
from didbayes.joint.estimates import ByCluster, Estimates
from didbayes.joint.law import Joint


@dataclass(frozen=True)
class Inference(ABC):
    """Turns estimates and their error terms into one joint law."""

    draws: int
    seed: int

    name: ClassVar[str]
    """As `inference=` spells it."""
    label: ClassVar[str]
    """As summaries print it."""
    simulated: ClassVar[bool] = True
    """Whether intervals come from the draws."""
    borrows_noise: ClassVar[bool] = False
    """Whether a small target takes its noise from the controls, and the draws Student's tails."""

    def target_mass(self, weights: Floats, clusters: Ints) -> Floats:
        """Each unit's weight in the estimand."""
        return weights

    def notes(self, cluster_sizes: Ints) -> list[str]:
        """What the reader of a summary should know."""
        return []

    @abstractmethod
    def join(
        self, estimates: list[Estimates], cohorts: list[float], sizes: list[ByCluster]
    ) -> Joint:
        """The law of the cells, in the order given, followed by the cohorts' sizes."""
