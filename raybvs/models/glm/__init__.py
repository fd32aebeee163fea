"""The likelihoods of binary and count traits, which are generalised linear models."""
