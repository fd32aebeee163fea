"""The parts that samplers are built from."""
