"""The model alone: its parameters, its structure, its arguments and its simulation."""
