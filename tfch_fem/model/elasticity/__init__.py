"""Small-strain elasticity: its arguments, Hooke's law, and the terms that it adds to a model."""
