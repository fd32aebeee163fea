"""Marginal likelihoods, the updatable factor, and sweeps over many variables."""
