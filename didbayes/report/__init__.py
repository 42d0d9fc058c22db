"""Results, summaries, tables and plots. Nothing here estimates anything."""
