"""What needs no JAX: atomic files, progress, labels, summary tables and checks of settings."""
