"""The equation: its parameters, its potential and the potential's split."""
