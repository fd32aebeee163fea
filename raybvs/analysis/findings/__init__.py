"""What is read from the draws: credible sets, intervals, checks of the model and warnings."""
