"""Estimators that belong to one paper's model."""
