"""The placing of a model's nuclei on a finite element mesh."""

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError, blame
from tfch_fem.fem.domain.crossings import corners_of
from tfch_fem.fem.domain.nodes import node_positions
from tfch_fem.fem.domain.periodicity import periods_of
from tfch_fem.fem.finite_elements import FiniteElements
from tfch_fem.mesh.adapt.weighing import simplices_of
from tfch_fem.time.fields.field_problem import FieldProblem
from tfch_fem.time.stages.nucleation import Nucleation


class MeshNucleation(Nucleation):
    """The `Nucleation` on a mesh, which may have holes, periodic seams and separate bodies."""

    def __init__(self, problem: FieldProblem) -> None:
        elements = _elements_of(problem)
        if elements.symmetry:
            raise InputError(
                f"nuclei at random places are not {elements.symmetry}: use the whole domain"
            )
        mesh = elements.fields[0].function_space().mesh()
        with blame("nuclei"):
            periods = periods_of(mesh)
        super().__init__(
            problem, simplices_of(corners_of(mesh), mesh.topological_dimension), periods
        )

    def node_positions(self) -> Array:
        return node_positions(_elements_of(self.problem).fields[0].function_space())

    def shift_to_the_masses(self, values: Array, old: Array, weights: Array) -> Array:
        components = _elements_of(self.problem).components
        return components.weighted_shift(values, components.masses(old), weights)


def _elements_of(problem: FieldProblem) -> FiniteElements:
    assert isinstance(problem.discretisation, FiniteElements)
    return problem.discretisation
