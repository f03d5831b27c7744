"""The driving terms as assembled vectors, and the mass that they bring."""

from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np
from ufl.algorithms import expand_derivatives, extract_type

from tfch_fem.arrays import Array
from tfch_fem.fem.assembly.components import ConnectedComponents
from tfch_fem.fem.assembly.operators import reassembler
from tfch_fem.fem.forms import WeakForm
from tfch_fem.fem.ufl_switches import switches_of
from tfch_fem.solvers.forcing import Forcing
from tfch_fem.switches.formula_trees import TIME, Variable


class FollowingTerms:
    """The terms that depend on φ: the reaction, the advection, and any flux with φ in it."""

    def __init__(self, weak: WeakForm, components: ConnectedComponents) -> None:
        space, self._components = weak.old.function_space(), components
        self._phi, self._direction = fd.Function(space), fd.Function(space)
        self._form = weak.terms.following(weak.at_stage(self._phi), fd.TestFunction(space))
        self._assemble = reassembler(self._form)
        self.changes_mass = weak.terms.mass_follows_phi
        self.losses = np.zeros(components.count)
        """For each component, how fast the mean rate falls as the new φ rises, near its guess."""

    def prepare(self, guess: Array) -> None:
        if self.changes_mass:
            self._phi.dat.data_wo[:] = guess
            slopes = self._components.totals(self.derivative(np.ones_like(guess)))
            self.losses = np.nan_to_num(-slopes / self._components.volumes, posinf=0, neginf=0)

    def loads(self, phi: Array) -> Array:
        self._phi.dat.data_wo[:] = phi
        return self._assemble().dat.data_ro

    def derivative(self, direction: Array) -> Array:
        """The derivative of the latest `loads` along a change of φ."""
        if self._assemble_derivative is None:
            return np.zeros_like(direction)
        self._direction.dat.data_wo[:] = direction
        return self._assemble_derivative().dat.data_ro

    def balanced_masses(self, phi: Array, masses: Array, weight: float) -> Array:
        """`masses`, with what these terms add once φ is shifted to have the result.

        Without that shift, a stiff reaction would amplify the error that a solve leaves.
        """
        if not self.changes_mass:
            return masses
        present = self._components.masses(phi)
        defect = masses + self._components.totals(self.loads(phi)) / weight - present
        return present + defect / np.maximum(1 + self.losses / weight, 0.5)

    @cached_property
    def _assemble_derivative(self) -> Callable[[], fd.Cofunction] | None:
        form = expand_derivatives(fd.derivative(self._form, self._phi, self._direction))
        return None if form.empty() else reassembler(form)


def forcing_of(weak: WeakForm) -> Forcing | None:
    """The driving terms at the present φ, if any depends on the time."""
    space, terms = weak.old.function_space(), weak.terms
    q = fd.TestFunction(space)
    forms = [
        form
        for form in (terms.known(q), terms.following(weak.old, q))
        if not form.empty() and any(each is weak.time for each in extract_type(form, fd.Constant))
    ]
    if not forms:
        return None
    assemblers, time = list(map(reassembler, forms)), weak.time

    def values(at: float) -> list[Array]:
        time.assign(at)
        return [assemble().dat.data_ro.copy() for assemble in assemblers]

    integrands = [integral.integrand() for form in forms for integral in form.integrals()]
    variables = {time: TIME, weak.old: Variable.between(*weak.model.potential.wells)}
    return Forcing(values, switches_of(integrands, variables), space.mesh().comm)
