"""A fit as one file, with its rows or without them. docs/saving.md describes the format."""
