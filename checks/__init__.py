"""Checks that take longer than the tests: against past releases, and on random cases."""
