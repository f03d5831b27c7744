"""The tests that need no Firedrake, at the lowest declared versions."""
