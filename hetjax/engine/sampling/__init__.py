"""Drawing from a posterior.

`priors` are the laws that a user names. A `Chart` carries unconstrained coordinates to parameters,
with the log prior there. A `Target` is the model's side. `nuts` samples their sum, in a `Frame`
that makes it nearly a standard normal.
"""
