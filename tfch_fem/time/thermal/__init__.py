"""Thermal noise: its correlation in time, and the load that it adds to each step."""
