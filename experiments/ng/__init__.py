"""The simulations and the application of Ng (2012)."""
