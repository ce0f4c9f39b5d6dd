"""Predictions for new rows, with confidence and prediction intervals."""
