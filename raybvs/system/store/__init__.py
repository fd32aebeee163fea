"""The run folder: its manifest, trace, checkpoints and lease."""
