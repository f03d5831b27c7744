"""The time-fractional Cahn–Hilliard equation, by finite elements in Firedrake or by FFTs."""

__version__ = "0.1.0"
