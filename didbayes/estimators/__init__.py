"""Stages 3 and 4: check that the cells can be estimated, and estimate them."""
