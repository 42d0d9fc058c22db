"""From one block of cells to its summary: the Bayesian and the classical estimators."""
