"""A run's folder: writing it, reading it and drawing it. Needs no Firedrake."""
