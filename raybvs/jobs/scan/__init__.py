"""Many small analyses in one command: every trait, gene or region."""
