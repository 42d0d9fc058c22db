"""Stage 1: read a data frame into validated arrays."""
