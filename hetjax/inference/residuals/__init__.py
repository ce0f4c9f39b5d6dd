"""Residuals and leverages, and simulated envelopes for plots of them."""
