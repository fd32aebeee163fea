"""Summaries, credible sets, prediction and the report."""
