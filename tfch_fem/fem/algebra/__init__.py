"""Solving a step's equations: Newton's method, the preconditioner and multigrid."""
