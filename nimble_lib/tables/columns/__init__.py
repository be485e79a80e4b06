"""Step 2 of reading a table: from columns to quantities with units, and every row as a star."""
