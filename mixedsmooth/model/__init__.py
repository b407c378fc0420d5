"""A formula met with data: its codings, curves and design."""
