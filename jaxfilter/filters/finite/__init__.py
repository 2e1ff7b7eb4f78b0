"""The exact filter for a state with finitely many values, and its smoother."""
