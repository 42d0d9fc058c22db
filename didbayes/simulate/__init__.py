"""Simulation designs, and a Monte Carlo runner.

Each design returns a data frame whose ``attrs`` hold ``"true_effect"`` (the population ATT), and
the ``"formula"`` and ``"columns"`` (keyword arguments) with which to fit it.
"""

from didbayes.simulate.designs import (
    heteroskedastic,
    outcome_family,
    smooth,
    treated_by_cluster,
    weak_signal,
)
from didbayes.simulate.monte_carlo import monte_carlo
from didbayes.simulate.panels import few_treated, staggered
from didbayes.simulate.paper import paper_dgp
from didbayes.simulate.placebo_policy import placebo
from didbayes.simulate.surveys_and_triples import (
    cross_sections,
    paper_cross_sections,
    triple_differences,
)
from didbayes.simulate.varying_effects import varying_effect

__all__ = [
    "cross_sections",
    "few_treated",
    "heteroskedastic",
    "monte_carlo",
    "outcome_family",
    "paper_cross_sections",
    "paper_dgp",
    "placebo",
    "smooth",
    "staggered",
    "treated_by_cluster",
    "triple_differences",
    "varying_effect",
    "weak_signal",
]
