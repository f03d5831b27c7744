"""Pictures of results. Needs no Firedrake and no screen."""
