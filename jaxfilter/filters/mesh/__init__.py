"""The filter on an uneven mesh, and its smoother."""
