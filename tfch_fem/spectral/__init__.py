"""The Fourier and cosine pseudospectral reference."""
