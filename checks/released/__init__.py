"""Each release's own tests, demos and examples, run on today's code."""
