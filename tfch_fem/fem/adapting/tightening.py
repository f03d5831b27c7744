"""Tightens the mesh's tolerance near an unstable state, and loosens it again afterwards.

The mesh errs in the capillary force by about its tolerance. If the net force is only the fraction b
of that force (the imbalance, see balance.py), an event's time errs in proportion to tolerance / b.
So the tolerance is divided by the sensitivity 0.15 / b.
"""

from dataclasses import dataclass, replace

from tfch_fem.fem.adapting.balance import Balance, balance_of, is_unstable, may_ripen
from tfch_fem.fem.adapting.replay import Replay
from tfch_fem.fem.adapting.stage import AdaptiveMesh
from tfch_fem.mesh.adapt.fineness import Fineness
from tfch_fem.time.fields.field_problem import FieldProblem
from tfch_fem.time.integration.attempts import PendingStep
from tfch_fem.time.integration.integrator import Integrator, Remeshing

# At this imbalance the mesh shifts an event by five tolerances of a growth time, and at a smaller
# one by as many times more.
_USUAL_IMBALANCE = 0.15
# The tightening ends at this imbalance. It is above the usual one, so that it does not come and go.
_RELEASED = 0.25
# The sensitivity gets this margin, since the imbalance was measured with the mesh's error in it.
_SENSITIVITY_MARGIN = 1.5
# Towards a stable state the imbalance falls like 1/tᵅ, or faster. It has levelled off once its
# exponent is below this fraction of α.
_LEVEL = 0.25
# The mesh is tightened once it needs so many times the present sensitivity. An event would then be
# 4% late at the default tolerance.
_NOTICED = 1.4
# The least factors in the error that are worth a new mesh. Loosening only saves time, so it waits.
_TIGHTER, _LOOSER = 2.0, 4.0
# The steps between two measurements of the imbalance, each of which inspects the whole mesh.
_INTERVAL = 3
# A verdict of stability is reused until the energy changes by this fraction of the gradient energy.
_CHANGED = 0.01
# If the run's end is not known, growth is judged up to so many times the time so far.
_HORIZON = 16
# The run warns if it needs so many times the greatest sensitivity. The mesh alone leaves an
# imbalance near that.
_HOPELESS = 2.0


@dataclass
class _Verdicts:
    """What the tightening remembers of its measurements, which is saved with the run."""

    stable_energy: float = 0.0
    stable_until: float = 0.0
    """The energy at which the state was last found stable, and the time up to which that counts."""
    last_weighted: float = 1e300
    """The last imbalance, times the power of t by which it is judged to fall."""
    moved: float = 0.0
    """The volume swept since the mesh was tightened, over that of the lesser phase."""


class Tightening(Remeshing[FieldProblem]):
    """A stage that fits the mesh's tolerance to the imbalance of the forces on the interfaces.

    If the run is still young when the need shows, its steps are replayed on the finer mesh.
    """

    key, state = "tightening", _Verdicts()

    def __init__(self, meshes: AdaptiveMesh, replay: Replay) -> None:
        super().__init__(meshes.problem)
        self._meshes, self._replay, self._measured = meshes, replay, 0

    def remesh(self, integrator: Integrator, step: PendingStep) -> None:
        meshes, remesher, steps = self._meshes, self._meshes.remesher, step.steps
        if meshes.script is not None:
            return self._replay.follow_script(integrator)
        if self._replay.is_running or steps % _INTERVAL or steps == self._measured:
            return
        self._measured, increments = steps, integrator.scheme.recent.increments
        # There is no disturbance unless interfaces are all that is unstable.
        if not (len(increments) and remesher.elements.disturbance):
            return
        if not (balance := balance_of(remesher, step.t, increments[0])):
            return
        self.state.moved += _INTERVAL * balance.motion
        present = remesher.fineness
        if (wanted := self._wanted(step, balance)) is present:
            return
        if not (wanted.error < present.error and self._replay.run(integrator, wanted)):
            with meshes.timed():
                meshes.refit(integrator, wanted, step)
        self.state = _Verdicts()

    def _wanted(self, step: PendingStep, balance: Balance) -> Fineness:
        """Return the fineness that this balance calls for, which may be the present one itself."""
        remesher, state = self._meshes.remesher, self.state
        present, needed = remesher.fineness, _USUAL_IMBALANCE / max(balance.imbalance, 1e-300)
        scaled_time = self.problem.kernels.lowest(step.run_end).scaled_time(step.t)
        weighted = balance.imbalance * scaled_time**_LEVEL
        is_falling, state.last_weighted = weighted < state.last_weighted, weighted
        # Quadratic cells may pass an energy's bounds.
        kind = replace(present, is_degree_free=False) if remesher.elements.confinement else present
        wanted = kind.for_sensitivity(_SENSITIVITY_MARGIN * needed)
        if needed > _NOTICED * present.sensitivity and _TIGHTER * wanted.error < present.error:
            # While the imbalance falls nothing is amplified yet, and its least value is not known.
            is_due = not is_falling or needed > _SENSITIVITY_MARGIN * wanted.sensitivity
            return wanted if is_due and self._is_unstable(step, balance) else present
        if present.sensitivity == 1:
            return present
        if needed > _HOPELESS * wanted.sensitivity:
            if "balanced-instability" not in self.notices and self._is_unstable(step, balance):
                self.notices.notify_once(
                    "balanced-instability",
                    f"at t = {step.t:.6g} the interfaces seem unstable, but so evenly balanced "
                    "that even the finest mesh decides when they move, and which way. Disturb the "
                    "initial field, for example by making equal drops differ by 1%",
                )
            return present
        # A new mesh perturbs the interfaces, but the imbalance truly grows only as they move.
        if state.moved < min(balance.imbalance, _RELEASED) / 2:
            return present
        if balance.imbalance > _RELEASED:
            return kind.for_sensitivity(1.0)
        is_worth_it = wanted.sensitivity > 1 and wanted.error > _LOOSER * present.error
        return wanted if is_worth_it else present

    def _is_unstable(self, step: PendingStep, balance: Balance) -> bool:
        state, energy, t = self.state, self.problem.energy, step.t
        horizon = step.run_end if step.control else _HORIZON * t
        is_same = abs(energy - state.stable_energy) < _CHANGED * balance.energy
        if is_same and horizon < 4 * state.stable_until:
            return False
        remesher = self._meshes.remesher
        if may_ripen(remesher, t) or is_unstable(remesher, balance, t, horizon):
            return True
        state.stable_energy, state.stable_until = energy, horizon
        return False
