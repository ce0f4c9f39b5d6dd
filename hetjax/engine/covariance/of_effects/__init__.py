"""The structures for G that a formula can name, in glmmTMB's spelling."""
