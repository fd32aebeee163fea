"""From users' files and arrays to aligned, filtered data, with an account of them."""
