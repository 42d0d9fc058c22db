"""scikit-learn learners for the propensity score and the pilot of the outcome mean."""

from didbayes.estimators.learners.learner import Learner

__all__ = ["Learner"]
