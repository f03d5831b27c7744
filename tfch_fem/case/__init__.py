"""Case files: their schema, their expressions, and the solver that they describe."""
