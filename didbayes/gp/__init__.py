"""Gaussian-process regression on plain arrays.

Conventions of this subpackage:

- The first rows of every array are the training rows; the rest only get predictions.
- Several outcomes can share one kernel. They are the last axis, and each has its own noise ratio
  λ = σ²/ν². A middle axis, where there is one, holds several right-hand sides per outcome.
- Solvers work with the correlation R = K/ν², so their variances are in units of ν².
- The training rows' noise has covariance σ²Σ, where Σ is a `RowNoise` with weights of mean one.
"""
