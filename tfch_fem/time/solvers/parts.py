"""Chooses the monitors, limiters and stages that a model of phase fields needs."""

from collections.abc import Iterator

from tfch_fem.model.terms.derivatives import may_be_concave
from tfch_fem.time.fields.field_problem import FieldProblem
from tfch_fem.time.fields.linearised_fields import LinearisedFields
from tfch_fem.time.fields.thermal_noise import require_suitable_scheme
from tfch_fem.time.integration.parts import Part
from tfch_fem.time.limiters import disturbance, instability, pulses, supply, waves
from tfch_fem.time.limiters.fluctuations import FluctuationLimiter
from tfch_fem.time.monitors import fixed_grids, plausibility, solvability
from tfch_fem.time.monitors.thermal import TemperatureMonitor
from tfch_fem.time.schemes.scheme import Scheme
from tfch_fem.time.stages import dilute_nodes, faint_pattern, ringing, scales, sudden_data


def parts_for(problem: FieldProblem, scheme: Scheme) -> Iterator[Part]:
    """Yield the parts for this problem and scheme, in the order in which they are called.

    The restart at a jump comes before the other corrections, so that they see the restarted step.
    """
    system = problem.system
    if problem.noise:
        require_suitable_scheme(scheme)
    if system.is_driven or problem.forcing:
        yield from (pulses.PulseLimiter(problem), fixed_grids.PulseMonitor(problem))
        yield from (waves.WaveLimiter(problem), solvability.SaturationMonitor(problem))
        # A scheme of one step takes the data at one point, so only a jump at a boundary harms it.
        if scheme.is_multistep or system.has_dirichlet_conditions:
            yield sudden_data.RestartAtJumps(problem)
    if not system.interface:
        yield from (scales.FieldScales(problem), solvability.BackwardDiffusionMonitor(problem))
    if may_be_concave(system):
        yield solvability.ConvexityMonitor(problem)
    if not problem.noise and faint_pattern.may_fade_and_return(problem):
        yield faint_pattern.FaintPatternCarrier(problem)
    # A reaction may hold back what the energy makes grow, so the energy alone then tells nothing.
    # So may a flux in the gradients, as diffusion does.
    overrules = any(t.reacts or (not t.changes_mass and "grad" in t.uses) for t in system.feedbacks)
    if not overrules:
        of_the_energy = instability.InstabilityLimiter(problem)
        yield from (of_the_energy, fixed_grids.LongStepMonitor(of_the_energy))
    if system.feedbacks:
        yield (general := disturbance.DisturbanceLimiter(problem, LinearisedFields(problem)))
        if overrules:
            yield fixed_grids.LongStepMonitor(general)
    yield plausibility.PhaseMonitor(problem)
    if problem.noise:  # the parts below would take it for a fault, and damp it
        yield from (FluctuationLimiter(problem), TemperatureMonitor(problem))
        return
    if not system.is_driven:
        yield plausibility.EnergyMonitor(problem)
    if any(field.is_supplied for field in system.fields):
        yield supply.FieldSupplyLimiter(problem)
    if scheme.rings:
        yield ringing.RingingDamper(problem)
    if scheme.rings and problem.discretisation.confinement:
        yield dilute_nodes.DiluteNodeDamper(problem)
    if system.has_dirichlet_conditions:
        yield solvability.StarvationMonitor(problem)
