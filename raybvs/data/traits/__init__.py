"""The trait and its covariates, and which individuals have them."""
