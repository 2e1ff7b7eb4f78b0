"""From a belief about the state to the distributions of later states and observations.

`propagation.advance` moves a belief on by one period, and may be repeated. `predictive.observe` turns any
belief into the distribution of its observation. Each result is a pytree, so it stacks along time or horizon.
"""
