"""Conditional inclusion probabilities for binary and count traits."""
