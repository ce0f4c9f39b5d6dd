"""The kinds of model that inference knows, as base classes. `models` has their objectives."""
