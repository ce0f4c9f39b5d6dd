"""Simulation studies: grids of pure functions, run in blocks on any executor, with checkpoints."""
