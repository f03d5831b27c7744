"""Readers of users' images, arrays and measured tables. They know nothing of a case."""
