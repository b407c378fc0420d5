"""Penalised generalised least squares on a sparse system, and its REML criterion."""
