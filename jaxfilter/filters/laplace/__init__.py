"""The Gaussian approximation of the whole path at its mode, corrected by importance sampling."""
