"""From terms and rows to the columns of v, z and w."""
