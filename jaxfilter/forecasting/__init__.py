"""From a belief about the state to the distributions of later states and observations.

`propagation` moves a belief on, and `predictive` turns it into a `law.Predictive`, on which `quantiles`,
`regions` and `scores` are written. `outlook` holds the one loop over the horizon. A component, a sum or
a condition is a `view`, whose distributions `derived` takes from the normal `chain` or from `paths`.
"""
