"""What the kernels are written in: Numba settings, by-pointer structs and vector arithmetic."""
