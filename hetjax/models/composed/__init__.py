"""Models made of parts: a user's own likelihood, nonlinear means, and joint models."""
