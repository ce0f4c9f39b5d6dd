"""Optimisation, derivatives and batching for any objective. Knows arrays, and no model."""
