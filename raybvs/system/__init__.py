"""What the rest stands on: compiled kernels, the machine's limits, buckets and stored files."""
