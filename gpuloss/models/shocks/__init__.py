"""The numerics of semi-Markov shocks: the process, its grid, its law and its paths."""
