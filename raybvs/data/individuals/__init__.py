"""Find the ID columns of tables about individuals, and join files by them."""
