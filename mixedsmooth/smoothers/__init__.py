"""Bases for curves, their penalties and their knots."""
