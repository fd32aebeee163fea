"""The kinship matrix of a polygenic background: reading it, and decomposing it."""
