"""REML and its relatives, for regression with independent rows."""
