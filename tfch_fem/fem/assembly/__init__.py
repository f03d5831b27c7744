"""The weak form's terms as matrices and vectors, each assembled no more often than it changes."""
