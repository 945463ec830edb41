"""Pixel loops, compiled by Numba on first use (see `jit`)."""
