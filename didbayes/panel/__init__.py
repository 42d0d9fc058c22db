"""From a data frame and a formula to validated arrays and a plan of cells."""
