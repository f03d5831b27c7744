"""The L1+ formula for the Caputo derivative. Knows no PDE."""
