"""Stage 6: the objects that users hold, and how they print and plot."""
