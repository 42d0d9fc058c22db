"""What the Bayesian and the classical estimators both use."""
