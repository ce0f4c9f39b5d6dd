"""Saving fits as plain data, and loading them. docs/saving.md describes the format."""
