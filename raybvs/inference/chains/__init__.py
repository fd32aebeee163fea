"""What the engine asks of a sampler, and the kinds of state that a chain can have."""
