"""Step 3 of reading a table: which rows count. It applies --where, and settles gaps and repeats."""
