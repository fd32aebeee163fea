"""Warm-up: where chains start, what they learn together, and when that ends."""
