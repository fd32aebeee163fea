"""The driver, which holds what the chains share, and its usual scheme for running them."""
