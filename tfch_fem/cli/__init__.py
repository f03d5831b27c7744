"""The tfch command: arguments in, exit status out."""
