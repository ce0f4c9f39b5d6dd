"""The simulation studies of Taylor (2005) and Gumedze (2008). bench/reruns.py runs them."""
