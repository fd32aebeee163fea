"""Where and for how long the engine runs: threads, Ray, the clock and signals."""
