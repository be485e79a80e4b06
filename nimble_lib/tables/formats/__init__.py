"""Step 1 of reading a table: from bytes to columns."""
