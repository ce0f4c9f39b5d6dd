"""A fit's posterior: its priors, the run, and what follows from the draws.

`named_priors` reads priors by name, `defaults` covers the rest, and `prior_transform` joins the
two. `propriety` refuses an improper posterior, and `run` samples from where `start` says.
"""
