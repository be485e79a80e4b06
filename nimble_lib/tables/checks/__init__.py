"""Step 4 of reading a table: from quantities to findings. A check may refuse, and changes no star."""
