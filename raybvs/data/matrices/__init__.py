"""The variables, held as a source of inner products. Nothing here knows about a trait."""
