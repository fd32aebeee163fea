"""Markov chain Monte Carlo: the samplers, their warm-up, and the driver that runs them."""
