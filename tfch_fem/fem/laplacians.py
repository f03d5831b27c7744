"""The weak equations of the fields' Laplacians w and of their moments m. For all test functions v,

    (w, v) + (∇u, ∇v) − ∫ (∂u/∂n) v ds = 0,    (m, v) − (∂F/∂Δu, v) = 0.

The integral over the boundary is left out where ∂u/∂n = 0, as it is everywhere for a field whose
Laplacian is in the energy. model/mixed_laplacians.py has that energy.
"""

from collections.abc import Iterator

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from tfch_fem.fem.domain.boundaries import boundary_measures, whole_boundary
from tfch_fem.fem.domain.measures import MeshMeasures, WeightedMeasure
from tfch_fem.fem.integrands import Fields, Integrand
from tfch_fem.model.mixed_laplacians import LaplacianField, MomentField, places_of
from tfch_fem.model.system import System
from tfch_fem.model.terms.laplacians import fourth_orders
from tfch_fem.model.terms.term import boundaries_of


def laplacian_equations(
    system: System,
    variations: list[Integrand],
    u: Fields,
    measures: MeshMeasures,
    mass_dx: WeightedMeasure,
) -> Iterator[Integrand]:
    """Yield the energy's `variations`, with the equations above in the rows of w and of m.

    `u` has the auxiliary fields too. The term (∇u, ∇v) is left to the stiffness matrix.
    """
    laplacians, moments = places_of(system, LaplacianField), places_of(system, MomentField)
    rows = {laplacians[i]: place for i, place in moments.items()}
    for each in variations:
        if each.field in rows:
            yield each._replace(field=rows[each.field], value=-each.value)
        elif each.field not in (*laplacians.values(), *moments.values()):
            yield each
    for i, place in laplacians.items():
        yield Integrand(place, u[place], mass_dx)
        if i not in system.manufactured:  # or else the exact slope is given
            slopes = normal_slopes(system, i, u[i], measures)
            yield from (each._replace(field=place, value=-each.value) for each in slopes)


def normal_slopes(system: System, field: int, u: Expr, measures: MeshMeasures) -> list[Integrand]:
    """Return a field's ∂u/∂n on those boundaries where its conditions do not make that 0."""
    if field in fourth_orders(system.energies):
        return []
    equation, kappas = system.fields[field], system.stiffness
    others = (term for term in system.other_energies if "grad" in term.uses)
    is_isotropic = not any(np.ndim(kappa) for (i, _), kappa in kappas.items() if i == field)
    is_isotropic &= not any((field, field) in term.stiffness() for term in others)
    if equation.has_gradient_energy and is_isotropic and field not in system.manufactured:
        names = [*equation.dirichlet_values, *boundaries_of(system.energies)]
        sides = list(boundary_measures(measures, names).values())
    else:
        sides = whole_boundary(measures)
    return [Integrand(field, fd.dot(fd.grad(u), fd.FacetNormal(measures.mesh)), ds) for ds in sides]
