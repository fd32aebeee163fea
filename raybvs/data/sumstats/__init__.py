"""Summary statistics, and the LD that goes with them."""
