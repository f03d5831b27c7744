"""Coarse grids, and the cycle that solves a Helmholtz problem on them."""
