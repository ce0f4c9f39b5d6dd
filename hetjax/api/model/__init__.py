"""`hj.Model` and `hj.marginalize`, and the options that every fitting call takes."""
