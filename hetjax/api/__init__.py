"""The public front: argument checks, labels and display, with no numerics."""
