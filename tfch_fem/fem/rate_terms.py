"""What finite elements need for the driving terms that use other fields' rates.

The weak form takes a rate as a (u − u_old + past), just as in that field's own equation. So a
combination such as U − φ/2, whose rates cancel, is conserved by every scheme and on every grid.
"""

from collections.abc import Sequence
from functools import cached_property

import firedrake as fd
import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.fem.assembly.loads import Nonlinear
from tfch_fem.fem.assembly.terms import AssembledTerms
from tfch_fem.fem.ufl_trees import value_of
from tfch_fem.model.rate_couplings import in_cycles, is_singular, singular_cycle
from tfch_fem.time.eigenvalues.arnoldi import Response


class RateTerms:
    """Checks cycles of rates, and linearises the terms in the rates. All ranks make each call."""

    def __init__(self, terms: AssembledTerms) -> None:
        self._terms, self._weak, system = terms, terms.weak, terms.weak.system
        self._u, self._mu, self._change = (terms.weak.old.another() for _ in range(3))
        self._cyclic = in_cycles(len(system.fields), system.driving_terms)

    def require_regular(self, u: Array, mu: Array, error: type[Exception]) -> None:
        """Raise `error` if a cycle of rates is singular at the centre of any cell."""
        if self._cyclic:
            self._u.write(u)
            self._mu.write(mu)
            slopes = fd.assemble(self._slopes).dat.data_ro
            if any(self._weak.space.comm.allgather(is_singular(slopes))):
                raise error(singular_cycle(self._cyclic))

    def keep_rates(self, u: Array, weights: Sequence[float]) -> None:
        """Change the history's term so that the rates at `u` stay the same with these weights."""
        weak = self._weak
        increment = u - weak.old.read()
        ratios = 1 / (self._inverse_weights() * np.array(weights)[:, None])
        weak.past.write(ratios * (increment + weak.past.read()) - increment)

    def in_every_rate(self, response: Response, u: Array, mu: Array) -> Response:
        """Return a response to disturbances of u_old, given one to sources.

        A disturbance then enters each rate, and not only its own field's. Without that, the gain
        of a mode would not be a/(a − σ).
        """
        project, inverse_weights = self._terms.operators.project, self._inverse_weights()
        self._u.write(u)
        self._mu.write(mu)

        def respond(disturbance: Array) -> Array:
            sources = disturbance.reshape(u.shape).copy()
            self._change.write(sources)
            loads = self._by_history.derivative()
            for field in self._by_history.loads.fields:
                sources[field] -= inverse_weights[field] * project(loads[field])
            return response(sources.ravel())

        return respond

    def _inverse_weights(self) -> Array:
        return np.array(list(map(value_of, self._weak.inverse_weights)))[:, None]

    @cached_property
    def _by_history(self) -> Nonlinear:
        weak, stage = self._weak, self._weak.at_stage(self._u)
        rated = [
            form.at(stage, self._mu) for form in weak.driving.feedbacks if form.term.rated_fields
        ]
        return Nonlinear(self._terms.bulk.loops, len(stage), rated, weak.past, self._change)

    @cached_property
    def _slopes(self) -> fd.Interpolate:
        """The matrix ∂sᵢ/∂rate(uⱼ) of the terms in cycles, to be taken at the cells' centres."""
        weak, count = self._weak, len(self._weak.system.fields)
        rows = [fd.zero(count)] * count
        for form in (form for form in weak.driving.feedbacks if form.term in self._cyclic):
            rows[form.field] += form.slopes_by_rates(weak.at_stage(self._u), self._mu)
        cells = fd.TensorFunctionSpace(weak.measures.mesh, "DG", 0, shape=(count, count))
        return fd.interpolate(fd.as_tensor([[row[j] for j in range(count)] for row in rows]), cells)
