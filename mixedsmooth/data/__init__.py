"""From a table or a file to clean columns and groups of rows."""
