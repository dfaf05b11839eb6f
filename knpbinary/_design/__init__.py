"""From a formula and a table's columns to the columns of v, z and w."""
