"""The driver and its rounds. Nothing here reads a clock, or knows a family or a sampler."""
