"""Published methods that are kept for comparison: two functions, and the samplers beside them."""
