"""From cell summaries to joint draws, aggregates, bands and tests."""
