"""The sources of manufactured solutions at a grid's nodes."""

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.model.formulas.calculus import derivatives
from tfch_fem.model.formulas.trees import TIME, as_term
from tfch_fem.model.manufactured.fit import Fit
from tfch_fem.model.manufactured.strong_form import Calculus, StrongForm
from tfch_fem.model.system import System
from tfch_fem.parallel import SERIAL
from tfch_fem.spectral.grid import Grid
from tfch_fem.time.fields.discretisation import StepProblem


class ManufacturedArrays:
    """The derived sources. A solution that does not fit the grid's boundaries raises InputError."""

    def __init__(self, system: System, grid: Grid) -> None:
        self._system, self._shape = system, grid.shape
        self._nodes = nodes = grid.nodes.reshape(len(grid.shape), -1)
        self._form = form = StrongForm(system, Calculus(len(nodes)), lambda rule, at: rule(at))
        self._slopes = form.program([derivatives(f.u, [TIME])[0] for f in form.fields.values()])
        auxiliary = [form.fields.get(i) for i in range(len(system.fields), len(system.variables))]
        trees = [as_term(0.0) if each is None else each.u for each in auxiliary]
        trees += [as_term(0.0) if each is None else each.source for each in auxiliary]
        self._auxiliaries = form.program(trees)
        self._fit = Fit(form, nodes, SERIAL)
        for axis, (side, kind) in enumerate(zip(grid.size, grid.boundary, strict=True)):
            face = nodes[:, nodes[axis] == nodes[axis, 0]]
            low, high = face.copy(), face.copy()
            low[axis], high[axis] = 0.0, side
            if kind == "periodic":
                self._fit.add_seam(low, high)
            else:
                self._fit.add_closed_boundary(axis, np.c_[low, high])
        self._fit.require(0.0)

    def sources(self, problem: StepProblem) -> dict[int, Array]:
        """Return a step's sources, by the indices of their fields."""
        self._fit.require(problem.end_time)
        sources = self._form.sources(self._nodes, problem.time, *problem.derivative_span)
        return dict(zip(self._system.manufactured, sources, strict=True))

    def auxiliaries(self, time: float) -> Array:
        """Return the auxiliary fields' solutions and then their sources. One with none has 0."""
        return self._auxiliaries(self._nodes, time).reshape(2, -1, *self._shape)

    def slopes(self, time: float) -> list[Array]:
        """Return the solutions' first time derivatives, in which their jumps and pulses show."""
        return list(self._slopes(self._nodes, time))
