"""Random cases, each solved by routes that must agree."""
