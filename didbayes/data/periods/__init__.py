"""Read the time column, and place cohorts on its axis."""
