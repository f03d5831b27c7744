"""Integration of UFL expressions by the vectorised kernel in quadrature.c.

For an expression f, the kernel gives the load vector ∫ f vᵢ over the basis functions vᵢ, or the
integral ∫ f. A flux j adds ∫ j·∇vᵢ to the loads. Both may use Functions and their gradients. The
kernel works on several cells at once, with stored Jacobians. Firedrake's kernels take one cell at a
time, and compute its Jacobian anew at each assembly.
"""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from tfch_fem.arrays import Array
from tfch_fem.fem.compiled.cells import Cells, cells_of
from tfch_fem.fem.compiled.library import load_library
from tfch_fem.fem.compiled.statements import Statements, statements_of
from tfch_fem.fem.compiled.structs import address
from tfch_fem.fem.domain.doubles import require_doubles
from tfch_fem.fem.domain.measures import WeightedMeasure
from tfch_fem.fem.domain.regions import numbers_in
from tfch_fem.fem.internals import update_halo
from tfch_fem.fem.ufl_trees import axis_of, slope_of, trees_of
from tfch_fem.model.formulas.trees import Term


class Loop:
    """A compiled quadrature loop for some expressions over one measure.

    All ranks run it together. It reads the present values of the Functions and Constants.
    """

    def __init__(
        self,
        space: fd.FunctionSpace,
        cells: Cells,
        statements: Statements,
        fields: Sequence[fd.Function],
        uses_position: bool,
        by_material: Sequence[Array],
        outputs: Any,
        sums: bool,
        is_sloped: Sequence[bool],
        has_flux: Sequence[bool],
    ) -> None:
        """Compile the loop. Each field has a flag in `is_sloped`, and each output in `has_flux`."""
        mesh = space.mesh()
        self._inputs = [*fields, mesh.coordinates] if uses_position else list(fields)
        require_doubles("a term", self._inputs)
        self._cells, self._struct, self._outputs = cells, cells.struct(), outputs
        self._is_distributed = space.comm.size > 1
        self._numbers = np.array([each.read() for each in statements.numbers] or [0.0])
        self._changing = [
            (index, each.read)
            for index, each in enumerate(statements.numbers)
            if not isinstance(each.value, float)
        ]
        self._by_material = by_material
        inputs = [*(each.dat.data_ro_with_halos for each in self._inputs), *by_material]
        self._addresses = [
            np.array(list(map(address, arrays)) or [0], np.uintp) for arrays in (inputs, outputs)
        ]
        tables = self._addresses[0], self._numbers, self._addresses[1]
        self._arguments = [self._struct.address, *map(address, tables)]
        self._integrate = load_library(
            ["quadrature"],
            mesh.comm,
            {"integrate": "pppp"},
            LANES=cells.nodes.shape[2],
            NODES=cells.nodes.shape[1],
            CORNERS=cells.corners.shape[1],
            POINTS=cells.tables.shape[1],
            SIZES=cells.sizes.shape[1],
            FIELDS=len(fields),
            AXES=mesh.geometric_dimension if uses_position else 0,
            CELLWISE=len(by_material),
            OUTPUTS=len(outputs),
            SUMS=int(sums),
            RANK=0 if cells.slopes is None else mesh.topological_dimension,
            DIMENSION=0 if cells.slopes is None else mesh.geometric_dimension,
            IS_SLOPED=", ".join(str(int(flag)) for flag in (*is_sloped, False)),
            HAS_FLUX=", ".join(str(int(flag)) for flag in has_flux),
            UNIFORM=statements.uniform,
            VARYING=statements.varying,
        ).integrate

    def run(self) -> None:
        """Add the integrals to the output arrays."""
        if self._is_distributed:
            for each in self._inputs:
                update_halo(each)
        for index, read in self._changing:
            self._numbers[index] = read()
        self._integrate(*self._arguments)

    def sums(self) -> Array:
        """Return this rank's part of each integral, by pairwise summation over the batches."""
        self._outputs.fill(0.0)
        self.run()
        return self._outputs.sum(axis=1)


class Loops:
    """A factory of quadrature loops on one function space, which caches each measure's cells."""

    def __init__(self, space: fd.FunctionSpace) -> None:
        self.space = space
        self._cells: dict[str, Cells | None] = {}

    def loop(
        self,
        expressions: Sequence[Expr],
        measure: WeightedMeasure,
        loads: Sequence[Array] | None,
        fluxes: Sequence[Expr | None] = (),
    ) -> Loop | None:
        """Return a loop that adds to the vectors `loads`, or computes integrals if that is None.

        `fluxes` may give a vector, or None, beside each expression. Returns None if the kernel
        cannot handle the expressions or the mesh.
        """
        mesh, fields = self.space.mesh(), dict[fd.Function, Term]()
        axes, used = [Term() for _ in range(mesh.geometric_dimension)], set()
        cellwise: dict[Expr, tuple[Term, Array]] = {}
        gradients = dict[fd.Function, list[Term]]()

        def leaf(node: Expr) -> Term:
            function, along = slope_of(node) or (node, None)
            if isinstance(function, fd.Function) and function.function_space() == self.space:
                value = fields.setdefault(function, Term())
                if along is None:
                    return value
                return gradients.setdefault(function, [Term() for _ in axes])[along]
            if (numbers := numbers_in(node)) is not None:
                return cellwise.setdefault(node, (Term(), numbers))[0]
            if (axis := axis_of(node, mesh)) is None:
                return Term()
            used.add(axis)
            return axes[axis]

        weight = 1 if measure.weight is None else measure.weight
        has_flux = [flux is not None for flux in fluxes] or [False] * len(expressions)
        entries = [0 if flux is None else flux[a] for flux in fluxes for a in range(len(axes))]
        scalars = [*expressions, *(entries if any(has_flux) else ())]
        roots = trees_of([scalar * weight for scalar in scalars], leaf)
        inputs = [*fields.values(), *(axes if used else ()), *(t for t, _ in cellwise.values())]
        for function in fields if gradients else ():
            inputs += gradients.get(function) or [Term() for _ in axes]
        has_gradients = bool(gradients) or any(has_flux)
        statements, by_material = statements_of(roots, inputs), [n for _, n in cellwise.values()]
        if statements is None or (cells := self._cells_of(measure, has_gradients)) is None:
            return None
        outputs = np.zeros((len(expressions), len(cells.kinds))) if loads is None else loads
        given = list(fields), bool(used), by_material
        flags = [function in gradients for function in fields], has_flux
        return Loop(self.space, cells, statements, *given, outputs, loads is None, *flags)

    def _cells_of(self, weighted: WeightedMeasure, has_gradients: bool) -> Cells | None:
        parts = (weighted.measure, *weighted.left_out)
        rules = [(each.integral_type(), each.subdomain_id(), each.metadata()) for each in parts]
        key = str((rules, has_gradients))
        if key not in self._cells:
            self._cells[key] = cells_of(self.space, weighted, has_gradients)
        return self._cells[key]
