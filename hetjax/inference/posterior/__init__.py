"""A fit's posterior: its priors, the run, and what follows from the draws.

`claims` reads priors by name, `defaults` covers the rest, and `terms` makes a chart of both.
`propriety` refuses what cannot be integrated, and `run` samples from where `start` says.
"""
