"""Formulas and data frames to checked arrays. No JAX."""
