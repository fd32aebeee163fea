"""A round of sampling: how it is planned and run, and what the chains report from it."""
