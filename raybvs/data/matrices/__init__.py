"""The variables, as a source of inner products. Nothing here knows a trait."""
