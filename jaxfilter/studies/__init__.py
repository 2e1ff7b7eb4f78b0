"""Many filters or fits in one call."""
