"""The result object, its summary and its plots."""
