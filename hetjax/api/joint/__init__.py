"""Joint models: `hj.joint`, and the effects and parameters that its parts share."""
