"""The auxiliary fields by finite elements: their equations, preconditioners and null spaces."""
