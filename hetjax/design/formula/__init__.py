"""Parsing a model formula, and evaluating the variables in it."""
