"""The means of the fields in a user's form, so that a weak load is followed beside a strong one."""

from tfch_fem.arrays import Array
from tfch_fem.fem.plugin.form_problem import FormProblem


class FormMeans:
    """The `Means` of each component that is under a time derivative."""

    def __init__(self, problem: FormProblem) -> None:
        self._problem, self.of = problem, problem.fields.component_means

    def sizes(self) -> Array:
        values = self._problem.values()
        return self.of(self._problem.fields.size_at_each_entry(values) + abs(values))

    def noise(self) -> Array:
        """Newton's method solves each step in full."""
        return 0 * self.sizes()
