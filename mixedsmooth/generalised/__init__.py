"""Responses that are not Gaussian, fitted through a sequence of working linear models."""
