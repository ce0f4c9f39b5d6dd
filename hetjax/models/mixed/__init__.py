"""Linear and generalised mixed models."""
