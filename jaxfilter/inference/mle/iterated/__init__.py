"""Maximum likelihood with no gradient, for models that can only be simulated."""
