"""Finite elements: the only part that imports Firedrake."""

from tfch_fem.fem.installation import check_installation

check_installation()
