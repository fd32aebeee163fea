"""How a trait depends on the variables, and the way back to users' units."""
