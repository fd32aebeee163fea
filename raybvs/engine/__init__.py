"""The driver, its chains, and the ways of running them."""
