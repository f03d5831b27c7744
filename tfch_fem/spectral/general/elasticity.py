"""An elastic body with a uniform stiffness in a periodic box, and its displacement and stress.

Its energy is an ordinary term, and auxiliary.py solves for the displacement's periodic part at each
wavevector. The strain has centred slopes, as the columns do. A mode that they miss is not relaxed,
which only stiffens it.
"""

from dataclasses import replace

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.mesh.piece import Piece
from tfch_fem.model.elasticity.arguments import indefiniteness
from tfch_fem.model.elasticity.law import ENTRIES, BodyGeometry, von_mises
from tfch_fem.model.elasticity.terms import Displacement, MeanStrain
from tfch_fem.model.rules import Point
from tfch_fem.model.system import System
from tfch_fem.spectral.general.energy import Configuration
from tfch_fem.spectral.grid import Grid


def in_a_periodic_box(system: System, grid: Grid) -> System:
    """Return an elastic model for this grid, or refuse what the transform does not diagonalise."""
    assert system.for_geometry
    if set(grid.boundary) != {"periodic"}:
        raise InputError(
            "the spectral solver cannot take elasticity unless every axis is periodic: use finite "
            "elements"
        )
    axes = range(len(grid.shape))
    system = system.for_geometry(BodyGeometry(len(axes), 0, frozenset(axes), max(grid.size)))
    (body,) = (each for each in system.auxiliaries if isinstance(each, Displacement))
    for key in (key for key, rule in body.law.stiffness.items() if rule.uses - {"t"}):
        raise InputError(
            f"the spectral solver cannot take an elasticity.stiffness whose {key} depends on the "
            "fields or on the place: use finite elements"
        )
    return system


class GridBody:
    """A model's elastic body on a grid. If the model has none, this adds nothing."""

    def __init__(self, system: System, grid: Grid) -> None:
        self._grid, names = grid, system.variables[len(system.fields) :]

        def components(kind: type) -> list[str]:
            return [n for each in system.auxiliaries if isinstance(each, kind) for n in each.names]

        self.names = components(Displacement)
        self.centred = list(map(names.index, self.names))
        self.uniform = list(map(names.index, components(MeanStrain)))
        laws = (each.law for each in system.auxiliaries if isinstance(each, Displacement))
        self._law = next(laws, None)

    def require_definite(self, time: float, error: type[Exception]) -> None:
        """Raise `error` unless the stiffness, which may depend on t, is positive definite."""
        if (law := self._law) and not np.min(law.moduli(Point(t=time)).eigenvalues) > 0:
            raise error(f"at t = {time:.6g}, {indefiniteness(law.stiffness)}")

    def stresses(self, at: Configuration) -> dict[str, Array]:
        """Return the stress's entries and von Mises's stress at the nodes, by their names."""
        if not (law := self._law):
            return {}
        grid, u = self._grid, [*at.u.values, *at.w.values]
        slopes = {i: grid.gradient(u[i], grid.forward(u[i])) for i in law.components}
        stress = law.stress(Point(grid.nodes, at.time, u, grad=slopes))
        entries = {
            f"stress_{name}": stress[i, j]
            for name, (i, j) in ENTRIES.items()
            if i == j or j < len(grid.shape)
        }
        entries["von_mises"] = von_mises(stress)
        return {name: values + np.zeros(grid.shape) for name, values in entries.items()}

    def completed(self, piece: Piece, at: Configuration) -> Piece:
        """Add the mean strain's part to a snapshot's displacement, and give that as vectors too."""
        if not (law := self._law):
            return piece
        means = Point(t=at.time, u=[values.mean() for values in (*at.u.values, *at.w.values)])
        strain = np.zeros((3, 3))
        for (i, j), rule in law.mean_strain.items():
            strain[i, j] = strain[j, i] = rule(means)
        vectors = piece.points @ strain
        vectors[:, : len(self.names)] += np.transpose([piece.values[name] for name in self.names])
        values = piece.values | dict(zip(self.names, vectors.T, strict=False))
        return replace(piece, values=values, displacement=vectors)
