"""α from a length against time, with no case."""
