"""From the arguments of `hj.fit` to a model."""
