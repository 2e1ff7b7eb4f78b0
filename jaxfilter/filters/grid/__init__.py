"""The filter on an even grid, and its smoother."""
