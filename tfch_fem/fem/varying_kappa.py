"""A κ that varies in space, on a mesh: its UFL, its checks, and its least value."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import firedrake as fd
import numpy as np
from ufl.algorithms import extract_coefficients, extract_type
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.fem.domain.nodes import values_in
from tfch_fem.fem.domain.regions import numbers_in
from tfch_fem.fem.integrands import as_scalar
from tfch_fem.fem.internals import node_counts
from tfch_fem.model.couplings import mean_eigenvalue, table_sum
from tfch_fem.model.rules import Point
from tfch_fem.model.system import FieldEquation, Pair, System
from tfch_fem.model.terms.energy import GradientEnergy
from tfch_fem.model.terms.varying_kappa import VaryingGradientEnergy, varying_term
from tfch_fem.parallel import Communicator, extremes

_ROUNDING = 1e-10  # in the entries and eigenvalues of a matrix with a unit diagonal


def varying_kappas(system: System, mesh: fd.MeshGeometry) -> dict[Pair, Expr]:
    """Return the κ of all terms together, for each pair of fields for which it varies."""
    if not (term := varying_term(system.energies)):
        return {}
    kappas, size = _in_ufl(system, term, mesh), mesh.geometric_dimension
    for pair, rest in table_sum([t.stiffness() for t in system.energies if t is not term]).items():
        if pair in kappas and np.any(rest):
            kappas[pair] = _as_tensor(kappas[pair], size) + _as_tensor(fd.Constant(rest), size)
    return kappas


def with_least_kappa(system: System, mesh: fd.MeshGeometry) -> System:
    """Return the model with the least value of any κ that varies. All ranks must call it.

    κ is checked at the cells' centres, and may not change afterwards.
    """
    if not (term := varying_term(system.energies)):
        return system
    kappas, comm, size = _in_ufl(system, term, mesh), mesh.comm, mesh.geometric_dimension
    cells, count = fd.TensorFunctionSpace(mesh, "DG", 0), len(system.fields)
    blocks = np.zeros((node_counts(cells)[0], count, size, count, size))
    uniform = table_sum([t.stiffness() for t in system.energies if type(t) is GradientEnergy])
    for (i, j), entry in uniform.items():
        blocks[:, i, :, j] = (
            entry if np.shape(entry) == (size, size) else mean_eigenvalue(entry) * np.eye(size)
        )
    for (i, j), kappa in kappas.items():
        blocks[:, i, :, j] = values_in(cells, _as_tensor(kappa, size)).reshape(-1, size, size)
    if not all(comm.allgather(_are_semidefinite(blocks.reshape(-1, count * size, count * size)))):
        raise InputError(
            "kappa must be finite and symmetric, and must nowhere make the gradient energy "
            "negative: each field's own must be at least 0, and a coupling at most the geometric "
            "mean of two of those"
        )
    least = {
        (i, j): _least(system.fields[i], blocks[:, i, :, i], comm) for i, j in kappas if i == j
    }
    energies = [
        VaryingGradientEnergy(term.kappa, least) if t is term else t for t in system.energies
    ]
    check = _unchanging(kappas.values(), comm, system.require_unchanged)
    return replace(system, energies=energies, require_unchanged=check)


def _in_ufl(system: System, term: VaryingGradientEnergy, mesh: fd.MeshGeometry) -> dict[Pair, Expr]:
    at, size, kappas = Point(fd.SpatialCoordinate(mesh)), mesh.geometric_dimension, {}
    for pair, rule in term.kappa.items():
        key, kappa = f"{system.fields[min(pair)].prefix}kappa", rule(at)
        if isinstance(kappa, list | tuple):
            is_square = all(isinstance(row, list | tuple) and len(row) == size for row in kappa)
            kappa = [[as_scalar(key, each) for each in row] for row in kappa if is_square]
            kappa = fd.as_tensor(kappa) if kappa else None
        elif not getattr(kappa, "ufl_shape", ()):
            kappa = as_scalar(key, kappa)
        if kappa is None or kappa.ufl_shape not in ((), (size, size)):
            raise InputError(f"a tensor {key} must have a row for each of the {size} axes")
        if any(each is not mesh for each in extract_domains(kappa)):
            raise InputError(f"{key} is on another mesh than phi0: give it as a function of x")
        kappas[pair] = kappa
    return kappas


def _as_tensor(kappa: Expr, size: int) -> Expr:
    return kappa if kappa.ufl_shape else kappa * fd.Identity(size)


def _are_semidefinite(matrices: Array) -> bool:
    """Return whether all matrices are symmetric and semidefinite, whatever the fields' units."""
    if not np.isfinite(matrices).all():
        return False
    sizes = np.sqrt(np.abs(matrices.diagonal(axis1=1, axis2=2)))
    if matrices[sizes == 0].any():
        return False
    sizes = np.where(sizes > 0, sizes, 1.0)
    scaled = matrices / sizes[:, None] / sizes[..., None]
    is_symmetric = np.all(np.abs(scaled - scaled.swapaxes(1, 2)) <= _ROUNDING)
    return bool(is_symmetric and np.all(np.linalg.eigvalsh(scaled) >= -_ROUNDING))


def _least(field: FieldEquation, tensors: Array, comm: Communicator) -> float:
    """Return the least positive eigenvalue of a field's κ, and refuse a 0 that it cannot have."""
    eigenvalues = np.linalg.eigvalsh(tensors)
    least, greatest = extremes(comm, eigenvalues[:, -1])
    if not greatest > 0:
        raise InputError(f"{field.prefix}kappa is nowhere positive: raise it, or write kappa = 0")
    if field.dirichlet_values and least <= 0:
        raise InputError(
            f"{field.prefix}boundary_value acts otherwise where kappa is 0 than where it is not, "
            "so it needs a kappa that is positive everywhere: give one, or use boundary_potential"
        )
    return extremes(comm, eigenvalues[eigenvalues > _ROUNDING * eigenvalues[:, -1:]])[0]


def _unchanging(
    kappas: Iterable[Expr], comm: Communicator, others: Callable[[], None]
) -> Callable[[], None]:
    """Return a function that refuses new values of κ's Functions and Constants, and of `others`."""
    inputs = [
        each for k in kappas for each in (*extract_coefficients(k), *extract_type(k, fd.Constant))
    ]
    read = [(each.dat, each.dat.data_ro.copy()) for each in inputs if numbers_in(each) is None]

    def require_unchanged() -> None:
        others()
        if read and not all(comm.allgather(all(np.array_equal(d.data_ro, v) for d, v in read))):
            raise InputError(
                "kappa has changed, but a solver reads it only once: make a new solver"
            )

    return require_unchanged
