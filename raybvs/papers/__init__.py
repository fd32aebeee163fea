"""Methods of the papers that are functions, not samplers of the posterior over models."""
