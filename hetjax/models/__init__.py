"""The models: each file has one objective, such as a log-likelihood."""
