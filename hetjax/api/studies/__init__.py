"""`hj.study` and its results."""
