"""Random problems whose answers are known, and that are run on default settings."""
