"""Stage 5: the joint law of all the cells, and what follows from it."""
