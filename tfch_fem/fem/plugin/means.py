"""The means of the fields in a user's form, so that a weak load is followed beside a strong one."""

from tfch_fem.arrays import Array
from tfch_fem.fem.plugin.form_problem import FormProblem
from tfch_fem.model.scales import LEAST_SHARE


class FormMeans:
    """The `Means` of each component that is under a time derivative."""

    def __init__(self, problem: FormProblem) -> None:
        self._problem, self.of = problem, problem.fields.component_means

    def floors(self) -> Array:
        sizes = self._problem.fields.size_at_each_entry(self._problem.values())
        return LEAST_SHARE * self.of(sizes)

    def noise(self) -> Array:
        """Newton's method solves each step in full."""
        return 0 * self.floors()
