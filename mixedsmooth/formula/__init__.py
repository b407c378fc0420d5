"""From the text of a formula to a design that can be rebuilt on new data."""
