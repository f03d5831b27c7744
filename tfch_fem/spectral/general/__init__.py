"""The spectral method for models whose terms use derivatives, rates or auxiliary fields."""
