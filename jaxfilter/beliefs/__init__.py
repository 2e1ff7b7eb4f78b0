"""The distribution of the state at one time, in the forms that filters give it."""
