"""The priors and the likelihoods, and the algebra that scores a set of variables under them."""
