"""The likelihoods whose effects can be integrated out: of a Gaussian trait, and of z-scores."""
