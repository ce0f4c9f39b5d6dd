"""Posterior sampling by the No-U-Turn sampler (NUTS).

`priors` has the prior distributions. A `Transform` maps unconstrained coordinates to parameters and
gives the log prior. A `Target` gives the log-likelihood. `nuts` samples their sum, in a `Metric` (a
mass matrix) that makes the posterior nearly a standard normal.
"""
