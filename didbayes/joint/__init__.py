"""Stage 5: the joint distribution of all the cells, and what follows from it."""
