"""Readers, the alignment of individuals, and the design matrix."""
