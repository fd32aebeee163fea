"""A run from its inputs to its files: what `raybvs run`, `resume` and `fit` all do."""
