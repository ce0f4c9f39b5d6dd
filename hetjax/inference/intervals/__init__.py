"""Profile likelihoods, and the quantities that intervals can be asked for."""
