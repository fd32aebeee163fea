"""Turn the user's files and arrays into a dataset, with an account of what was left out."""
