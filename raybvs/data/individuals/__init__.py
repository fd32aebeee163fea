"""Tables about individuals: which columns are their IDs, and how files are joined by those."""
