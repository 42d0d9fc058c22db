"""Saved results: the container, the values in it, and the schema of its records."""
