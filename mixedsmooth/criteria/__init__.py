"""Criteria: one cluster's likelihood or estimating function, and its derivatives."""
