"""Models, constraints, beliefs, the filter interface and the one scan over time."""
