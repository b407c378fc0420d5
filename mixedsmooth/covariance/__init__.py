"""Covariance structures, one to a file, and their sum with the random terms."""
