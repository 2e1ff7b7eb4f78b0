"""The verbs that run a filter once, and the estimators built on them."""
