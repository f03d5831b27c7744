"""Detects and applies the changes that a user makes to the field between two steps.

A change J at t₀ that enters the history adds J K(t − t₀) to the derivative with the kernel K, and
the equation then pulls it straight back. One that does not enter it evolves like an initial value.
"""

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.time.fractional.history import History
from tfch_fem.time.integration.attempts import INSTANT
from tfch_fem.time.integration.problem import Edit, Problem
from tfch_fem.time.schemes.scheme import Scheme

# A change is a dose if it exceeds the last increment by this factor. It is just above 1, since a
# clipping may take back a whole step, and must not count as more through rounding.
_DOSE_MARGIN = 1.01


class Edits:
    """A copy of the field as the solver left it, from which any change by the user is found."""

    def __init__(self, problem: Problem, history: History) -> None:
        self._problem, self._history = problem, history
        self.keep_the_field()

    def keep_the_field(self, fingerprint: float | None = None) -> None:
        """Record the present field as the solver's own. A restored one brings its `fingerprint`."""
        self._kept, self._fingerprint = self._problem.values().copy(), fingerprint

    def is_edited(self) -> bool:
        is_kept = np.array_equal(self._problem.values(), self._kept)
        return not all(self._problem.comm.allgather(is_kept))

    def fingerprint(self) -> float:
        """Return a number that tells this run from another at the same step, despite any edit."""
        if self._fingerprint is None:
            self._fingerprint = sum(self._problem.comm.allgather(float(self._kept @ self._kept)))
        return self._fingerprint

    def apply(self, values: Array, remember: bool | None, scheme: Scheme, t: float) -> Scheme:
        """Set the field at time `t`, and return the scheme that goes on from it.

        By default, a change enters the history only if it is no larger than the last step's. A
        small one, such as a clipping, must not start the scheme afresh at every step.
        """
        problem, is_large = self._problem, False
        if remember is None:
            remember = not self._is_a_dose(values - self._kept)
        problem.edit(Edit(self._kept, values, not t, remember))
        self.fingerprint()
        change, self._kept = values - self._kept, values.copy()
        if len(scheme.recent) > 1:
            norms = problem.relative_norms(0.0)
            edit, last = norms(np.array([change, scheme.recent.increments[0]]))
            is_large = edit > last
        if remember and is_large:
            self._history.append(INSTANT * t, change)
        elif remember and t:
            self._history.amend(change)
        return problem.scheme_after_a_jump(scheme) if is_large else scheme

    def _is_a_dose(self, change: Array) -> bool:
        """Return whether a change exceeds the last increment, overall or where most of it is."""
        if not (rows := self._history.rows):
            return False  # with no memory, any change stays
        with np.errstate(all="ignore"):  # the problem refuses a field that is not finite
            excess = change - change.clip(-np.abs(rows[-1]), np.abs(rows[-1]))
            norms = self._problem.relative_norms(0.0)
            whole, last_step, beyond = norms(np.array([change, rows[-1], excess]))
        return bool(whole > _DOSE_MARGIN * last_step or beyond > whole / 2)
