"""Constraints, and the flat vector of unconstrained coordinates that solvers move."""
