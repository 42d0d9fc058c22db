"""Questions that a finished fit can answer without refitting."""
