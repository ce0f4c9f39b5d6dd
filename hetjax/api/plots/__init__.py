"""Plots, which need matplotlib. Each draws on the axes given, or on new ones, and returns them."""
