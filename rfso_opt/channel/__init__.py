"""Fading and link rates, with the compiled kernels."""
