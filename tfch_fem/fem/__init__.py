"""Finite elements: the only part that imports Firedrake."""
