"""From users' files and arrays to a dataset, with an account of what was left out."""
