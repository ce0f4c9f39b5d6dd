"""Marginal means and slopes, their comparisons, and adjustments for making many."""
