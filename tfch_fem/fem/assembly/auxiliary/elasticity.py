"""The solvers of an elastic body's displacement, and of the mean strain under a given mean stress.

The residuals are assembled from the energy, like any other. A stiffness matrix serves only for the
preconditioner, so it is assembled again only when the moduli have changed by a large factor.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from operator import truediv
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from tfch_fem.arrays import Array
from tfch_fem.fem.assembly.auxiliary.block import AuxiliaryBlock, BlockSetting
from tfch_fem.fem.assembly.bulk import BulkTerm
from tfch_fem.fem.assembly.components import ConnectedComponents
from tfch_fem.fem.assembly.loads import Loads, Sums
from tfch_fem.fem.domain.field_sets import FieldSet
from tfch_fem.fem.domain.nodes import is_uniform, node_positions
from tfch_fem.fem.integrands import Fields, Integrand, point_of
from tfch_fem.fem.internals import write_count
from tfch_fem.fem.multigrid.elastic_cycle import ElasticCycle, rigid_motions
from tfch_fem.fem.ufl_trees import program_of, set_value
from tfch_fem.mesh.piece import Piece
from tfch_fem.model.elasticity.arguments import indefiniteness
from tfch_fem.model.elasticity.law import (
    ENTRIES,
    ON_THE_AXIS,
    HookesLaw,
    Moduli,
    contracted,
    strain_of,
    von_mises,
)
from tfch_fem.model.elasticity.terms import Displacement, MeanStrain
from tfch_fem.model.rules import Point

# The preconditioner is kept until a modulus has changed by this factor somewhere. A new one costs
# as much as some thirty iterations, and a stale one adds about one to each step.
_STALE_FACTOR = 1.5
# Tractions count as balanced if their resultant is below this fraction of their size. Those that
# balance on a curved boundary do so only to the mesh's accuracy.
_BALANCED = 1e-3
# An unknown counts as at least this fraction of what the strains could give it. One that vanishes
# by symmetry is mere rounding errors, which no solve can reduce.
_LEAST_FRACTION = 1e-4


class _ElasticBlock(AuxiliaryBlock):
    """Base class of both solvers, which gives their unknowns a least size."""

    field: Displacement | MeanStrain
    is_convex_quadratic = True
    _length = 1.0
    """The unknowns' unit over that of a strain."""

    def units(self, sizes: Array) -> Array:
        strain = np.sqrt(self._squared_strains()[0] / self.operators.components.volume)
        return np.fmax(super().units(sizes), _LEAST_FRACTION * self._length * strain)

    @cached_property
    def _squared_strains(self) -> Sums:
        law, at = self.field.law, _latest_point(self.bulk)
        squares: Any = sum(contracted(e, e) for e in (law.strain(at), law.elastic_strain(at)))
        return Sums(self.bulk.loops, 1, [Integrand(0, squares, self.weak.dx)])


class DisplacementBlock(_ElasticBlock):
    """The solver of the displacement, which also gives the stress at the nodes."""

    field: Displacement

    def __init__(self, setting: BlockSetting) -> None:
        assert isinstance(setting.field, Displacement)
        self._law, weak = setting.field.law, setting.bulk.weak
        self._length = self._law.geometry.extent
        self._moduli = _SampledModuli(self._law, setting)
        super().__init__(setting)
        if (geometry := self._law.geometry).hoops:
            self.is_fixed[0] |= node_positions(weak.space)[:, 0] < ON_THE_AXIS * geometry.extent
        self._cycle = ElasticCycle(self.matrix, self.is_fixed, weak.space, self.operators.hierarchy)
        forces = [e for e in setting.residual if e.measure.measure.integral_type() != "cell"]
        is_loaded = forces and not self.field.manufactured
        self._tractions = Loads(self.bulk.loops, len(self.is_fixed), forces) if is_loaded else None
        self._stresses: _NodalStresses | None = None

    def bilinear_form(self, trial: Fields, test: Fields) -> ufl.Form:
        geometry, radius = self._law.geometry, fd.SpatialCoordinate(self.space.mesh())[0]
        strain, other = (
            strain_of(geometry, list(map(ufl.grad, w)), partial(truediv, w[0], radius))
            for w in (trial, test)
        )
        stress = Moduli.of_eigenvalues(*self._moduli.assembled).stress(strain)
        return contracted(other, stress) * self.weak.dx

    def candidate_modes(self) -> Array:
        return rigid_motions(self.weak.space)

    def update(self) -> str | None:
        if not self._moduli.update():
            return indefiniteness(self._law.stiffness)
        self.is_exact = self._moduli.is_exact
        return super().update() or self._imbalance()

    def tune(self) -> None:
        self._cycle.update()

    def precondition(self, loads: Array) -> Array:
        return self._cycle.solve(loads)

    def outputs(self) -> dict[str, fd.Function]:
        self._stresses = self._stresses or _NodalStresses(self._law, self)
        return super().outputs() | self._stresses.up_to_date()

    def completed(self, piece: Piece) -> Piece:
        """Add the mean strain's part to the displacement, and give that as vectors too."""
        auxiliary, components = self.weak.auxiliary, self.operators.components
        means = [components.integral(row) / components.volume for row in auxiliary.old.read()]
        at = Point(t=fd.Constant(auxiliary.time), u=[*self.weak.old, *means])
        strain, names = np.zeros((3, 3)), self.field.names
        for (i, j), rule in self._law.mean_strain.items():
            strain[i, j] = strain[j, i] = program_of(fd.as_ufl(rule(at)))()[0]
        vectors = piece.points @ strain
        vectors[:, : len(names)] += np.transpose([piece.values[name] for name in names])
        values = piece.values | dict(zip(names, vectors.T, strict=False))
        return replace(piece, values=values, displacement=vectors)

    def _imbalance(self) -> str | None:
        """Return the reason if the tractions would accelerate the body."""
        if not (self._tractions and self.null_space):
            return None
        loads = self._tractions()
        excess, whole = (
            abs(each).sum() for each in (loads - self.null_space.balanced(loads), loads)
        )
        excess, whole = self.operators.total(np.array([excess, whole]))
        if not excess > _BALANCED * whole:
            return None
        return (
            f"the tractions leave a net force or torque, {excess / whole:.2g} of their size, which "
            "no support takes up. Balance them, or hold the body by elasticity.displacement"
        )


def _latest_point(bulk: BulkTerm) -> Point:
    """Return the point at which the latest assembly was made."""
    weak = bulk.weak
    x, u = fd.SpatialCoordinate(weak.space.mesh()), weak.auxiliary.appended(bulk.u)
    return point_of({"grad"}, x, weak.energy.time, u)


class _SampledModuli:
    """The stiffness's eigenvalues, at each cell's corners unless they are uniform."""

    def __init__(self, law: HookesLaw, setting: BlockSetting) -> None:
        mesh, self._comm = setting.bulk.weak.space.mesh(), setting.operators.comm
        values = list(map(fd.as_ufl, law.moduli(_latest_point(setting.bulk)).eigenvalues))
        self._is_uniform, self.is_exact = all(map(is_uniform, values)), False
        self._is_timed = any("t" in rule.uses for rule in law.stiffness.values())
        self._sample: Callable[[], Array]
        if self._is_uniform:
            programs = list(map(program_of, values))
            self.assembled = fd.Constant(np.full(3, np.nan))
            """The eigenvalues that the matrix has."""
            self._sample = lambda: np.array([float(program()[0]) for program in programs])
        else:
            family = "DG" if mesh.ufl_cell().is_simplex else "DQ"
            space = fd.VectorFunctionSpace(mesh, family, 1, dim=3, variant="equispaced")
            self.assembled, present = fd.Function(space).assign(np.nan), fd.Function(space)
            interpolator = fd.get_interpolator(fd.interpolate(fd.as_vector(values), space))
            self._sample = lambda: interpolator.assemble(tensor=present).dat.data_ro

    def update(self) -> bool:
        """Renew the `assembled` values if they are stale. Return False if any is not positive."""
        present, dat = self._sample(), self.assembled.dat
        with np.errstate(all="ignore"):
            ratios = present / dat.data_ro
        is_close = (
            1 / _STALE_FACTOR < ratios.min(initial=1) <= ratios.max(initial=1) < _STALE_FACTOR
        )
        is_positive = is_close or (np.isfinite(present).all() and present.min() > 0)
        is_close, is_positive = np.all(self._comm.allgather([is_close, is_positive]), axis=0)
        if is_positive and not is_close:
            dat.data[...] = present
        is_known = self._is_uniform and not self._is_timed
        self.is_exact = is_known and np.array_equal(present, dat.data_ro)
        return bool(is_positive)


class _NodalStresses:
    """The present stress, projected in L² on the fields' space."""

    def __init__(self, law: HookesLaw, block: DisplacementBlock) -> None:
        weak, self._operators, dimension = block.weak, block.operators, law.geometry.dimension
        self._auxiliary, self._inputs = weak.auxiliary, [*weak.old, *weak.auxiliary.old]
        self._time, self._made_for = fd.Constant(0.0), (np.nan, 0)
        at = point_of({"grad"}, fd.SpatialCoordinate(weak.space.mesh()), self._time, self._inputs)
        self._pairs = {
            f"stress_{n}": p for n, p in ENTRIES.items() if p[0] == p[1] or p[1] < dimension
        }
        stress = law.stress(at)
        integrands = [Integrand(i, stress[p], weak.dx) for i, p in enumerate(self._pairs.values())]
        self._loads = Loads(block.bulk.loops, len(integrands), integrands)
        self._functions = FieldSet.of(weak.space, [*self._pairs, "von_mises"])

    def up_to_date(self) -> dict[str, fd.Function]:
        state = self._auxiliary.time, sum(map(write_count, self._inputs))
        if any(self._operators.comm.allgather(state != self._made_for)):
            set_value(self._time, self._auxiliary.time)
            rows, self._made_for = list(map(self._operators.project, self._loads())), state
            stress = dict(zip(self._pairs.values(), rows, strict=True))
            self._functions.write(np.array([*rows, von_mises(stress)]))
        return {function.name(): function for function in self._functions}


class MeanStrainBlock(_ElasticBlock):
    """The solver of the mean strain, which sums its loads and divides by the mean stiffness."""

    field: MeanStrain
    is_exact = False

    def allocate(self) -> None:
        self.null_space: Any = _Fluctuations(self.operators.components)
        moduli = enumerate(self.field.law.moduli(_latest_point(self.bulk)))
        self._totals = Sums(self.bulk.loops, 3, [Integrand(i, c, self.weak.dx) for i, c in moduli])

    def update(self) -> None:
        self.tune()

    def tune(self) -> None:
        moduli, pairs = Moduli(*self._totals()), self.field.pairs
        units = [{other: float(other == pair) for other in pairs} for pair in pairs]
        stiffness = [[contracted(row, moduli.stress(unit)) for unit in units] for row in units]
        self._compliance = np.linalg.inv(stiffness)

    def precondition(self, loads: Array) -> Array:
        return (self._compliance @ self.operators.total(loads.sum(axis=1)))[:, None] + 0 * loads

    correction = precondition


class _Fluctuations:
    """Stands for the null space of a uniform field: all that varies in space."""

    def __init__(self, components: ConnectedComponents) -> None:
        self._components = components

    def projected(self, values: Array) -> Array:
        means = [self._components.integral(row) / self._components.volume for row in values]
        return np.array(means)[:, None] + 0 * values
