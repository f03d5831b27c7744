"""Running, resuming, comparing and refining cases, as plain functions."""
