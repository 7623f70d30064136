"""Solvers: a multistart search on fixed draws, and training on new draws at every step."""
