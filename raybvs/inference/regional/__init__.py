"""The sampler for thousands of signals, which keeps their effects and visits a region at a time."""
