"""A run's folder: diagnostics, fields, pictures and checkpoints."""
