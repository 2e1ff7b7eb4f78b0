"""Atomic files, progress, dates, labels, summary tables and checks of settings."""
