"""Finite elements. The only package that imports Firedrake."""
