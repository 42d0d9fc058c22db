"""Stage 2: decide which groups each cell compares."""
