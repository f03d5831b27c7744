"""The loops in C that most of a step is spent in, and the layouts of their data."""
