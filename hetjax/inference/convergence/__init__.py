"""Explaining why a fit failed, and checking the approximations of one that did not."""
