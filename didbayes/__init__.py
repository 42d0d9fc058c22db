"""Semiparametric Bayesian difference-in-differences (Breunig, Liu and Yu)."""

from importlib.metadata import version

from didbayes.api import did_bayes, did_classic
from didbayes.errors import DataError, DidBayesWarning
from didbayes.gp.settings import GP
from didbayes.results.comparison import compare

from didbayes import simulate  # isort: skip  (it builds on the names above)

__all__ = ["GP", "DataError", "DidBayesWarning", "compare", "did_bayes", "did_classic", "simulate"]
__version__ = version("didbayes")
