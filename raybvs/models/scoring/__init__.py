"""Priors, marginal likelihoods, the updatable factor, and sweeps over many variables."""
