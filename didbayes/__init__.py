"""Semiparametric Bayesian difference-in-differences (Breunig, Liu and Yu)."""

from importlib.metadata import version

from didbayes.api import did_bayes, did_classic
from didbayes.errors import DataError, DidBayesWarning
from didbayes.gp.settings import GP
from didbayes.results.aggregates import Aggregate
from didbayes.results.comparison import Comparison, compare
from didbayes.results.cumulative import CumulativeEffects
from didbayes.results.effects import Effects
from didbayes.results.fit import Fit
from didbayes.results.imported import from_estimates
from didbayes.results.joined import join
from didbayes.results.pooled import PooledEffects
from didbayes.results.relaxed import RelaxedEventStudy
from didbayes.results.robustness.decomposition import Decomposition
from didbayes.results.robustness.leave_out import LeaveOneOut
from didbayes.results.robustness.randomization import RandomizationTest
from didbayes.results.robustness.table import Robustness
from didbayes.results.sensitivity import Sensitivity
from didbayes.results.varying import Varying
from didbayes.results.with_prior import EffectsWithPrior
from didbayes.saving.results import load

from didbayes import simulate  # isort: skip  (it builds on the names above)

__all__ = [
    "GP",
    "Aggregate",
    "Comparison",
    "CumulativeEffects",
    "DataError",
    "Decomposition",
    "DidBayesWarning",
    "Effects",
    "EffectsWithPrior",
    "Fit",
    "LeaveOneOut",
    "PooledEffects",
    "RandomizationTest",
    "RelaxedEventStudy",
    "Robustness",
    "Sensitivity",
    "Varying",
    "compare",
    "did_bayes",
    "did_classic",
    "from_estimates",
    "join",
    "load",
    "simulate",
]
__version__ = version("didbayes")
