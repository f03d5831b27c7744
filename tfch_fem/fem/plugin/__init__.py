"""The Caputo derivative, and a stepper for a user's own form."""
