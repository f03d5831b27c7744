"""Firedrake meshes: their distribution, geometry, nodes and storage."""
