"""Estimators that are built on a first fit."""
