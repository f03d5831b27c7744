"""The failures that a user can act on. Each message says what is wrong and what to do."""


class InputError(ValueError):
    """A file, key or argument cannot be used. The command exits with status 2."""


class RunError(RuntimeError):
    """A run cannot go on. The command exits with status 1."""


class StepFailure(RunError):
    """A step's equations were not solved. The solver is as it was before the step."""
