"""The moves and random draws that samplers are built from."""
