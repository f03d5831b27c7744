"""Chooses the discretisation of a model on a grid, and refuses by name what neither can take."""

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.model.auxiliary import AuxiliaryField
from tfch_fem.model.elasticity.terms import Displacement, MeanStrain
from tfch_fem.model.equilibrium import EquilibriumField
from tfch_fem.model.system import System
from tfch_fem.model.terms.derivatives import needs_fitting
from tfch_fem.model.terms.driving import Advection, DrivingTerm
from tfch_fem.model.terms.energy import EnergyTerm
from tfch_fem.spectral.collocation import Collocation
from tfch_fem.spectral.grid import Grid

_ADVICE = "use finite elements"
_NODAL = frozenset({"x", "t", "u"})  # the parts of a `Point` that need no other node


def collocated(system: System, grid: Grid, u: Array, tolerance: float | None) -> Collocation:
    """Return the discretisation that starts from `u`. A plain model imports nothing of general/."""
    if system.for_geometry:
        from tfch_fem.spectral.general.elasticity import in_a_periodic_box

        system = in_a_periodic_box(system, grid)
    _require_support(system)
    if needs_fitting(system):
        from tfch_fem.spectral.general.slopes import fitted_to

        system = fitted_to(system, grid, u)
    if _is_plain(system):
        return Collocation(system, grid, u, tolerance)
    from tfch_fem.spectral.general.collocation import GeneralCollocation

    return GeneralCollocation(system, grid, u, tolerance)


def _is_plain(system: System) -> bool:
    """Return whether κ and M are constant, and all other terms but advection are nodal."""
    supplies = (term for term in system.driving_terms if type(term) is not Advection)
    return (
        not (system.auxiliaries or system.other_energies)
        and all(isinstance(entry, float) and entry for entry in system.mobility.values())
        and all(term.changes_mass and term.uses <= _NODAL | {"mu"} for term in supplies)
    )


def _require_support(system: System) -> None:
    conditions = {
        "a boundary_value": any(field.dirichlet_values for field in system.fields),
        "a boundary_potential": any(field.dirichlet_potentials for field in system.fields),
    }
    conditions |= {each.dirichlet_key: any(each.dirichlet_values) for each in system.auxiliaries}
    for name in filter(conditions.get, conditions):
        raise InputError(f"the spectral solver cannot take {name}: {_ADVICE}")
    system.require_known("spectral", _is_known, _ADVICE)


def _is_known(term: EnergyTerm | DrivingTerm | AuxiliaryField) -> bool:
    """Return whether a term is in the domain, and uses only what a grid's `Point` has."""
    if isinstance(term, AuxiliaryField):
        return type(term) in (EquilibriumField, Displacement, MeanStrain)
    if isinstance(term, DrivingTerm):
        is_usable = not term.total and term.uses <= _NODAL | {"mu", "grad", "laplacian", "rate"}
    else:  # only a mesh finds the least value of a κ that is held in matrices
        derivatives = {"grad", "laplacian"} if "grad" in term.uses else set()
        is_usable = not term.is_in_matrices and term.uses <= _NODAL | derivatives
        is_usable = is_usable and (not term.split or term.split.takes_arrays)
    return is_usable and term.boundary is None
