"""Sparse Cholesky, the selected inverse, and compiled passes over blocks of rows."""
