"""Models with vector states, and their likelihoods computed without jaxfilter."""
