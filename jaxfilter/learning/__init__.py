"""Sequential learning of parameters and states, and model choice."""
