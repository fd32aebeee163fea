"""The package's foundations: compiled kernels, the machine's limits, buckets and stored files."""
