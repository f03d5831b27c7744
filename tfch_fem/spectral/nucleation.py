"""The placing of a model's nuclei on a spectral grid."""

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.mesh.adapt.weighing import simplices_of
from tfch_fem.spectral.collocation import Collocation
from tfch_fem.spectral.grid import Grid
from tfch_fem.time.fields.field_problem import FieldProblem
from tfch_fem.time.stages.nucleation import Nucleation


class GridNucleation(Nucleation):
    """The `Nucleation` in a box of equally spaced nodes."""

    def __init__(self, problem: FieldProblem) -> None:
        grid = _grid_of(problem)
        axes, size = len(grid.size), np.array(grid.size)
        corners = np.indices([2] * axes).reshape(axes, -1).T * size
        periods = size * [kind == "periodic" for kind in grid.boundary]
        super().__init__(problem, simplices_of(corners[None], axes), periods)

    def node_positions(self) -> Array:
        nodes = _grid_of(self.problem).nodes
        return nodes.reshape(len(nodes), -1).T

    def shift_to_the_masses(self, values: Array, old: Array, weights: Array) -> Array:
        return (old - values).sum() / weights.sum() * weights


def _grid_of(problem: FieldProblem) -> Grid:
    assert isinstance(problem.discretisation, Collocation)
    return problem.discretisation.grid
