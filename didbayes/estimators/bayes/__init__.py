"""Gaussian-process outcome regression and its doubly robust version."""
