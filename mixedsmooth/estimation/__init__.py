"""Penalised least squares, and the choice of its covariance and smoothness."""
