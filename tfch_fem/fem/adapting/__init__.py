"""A mesh that follows the interfaces, and carries the solver's whole state with it."""
