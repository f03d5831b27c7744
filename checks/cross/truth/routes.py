"""The routes that know the truth. Each draws a problem of its own from a seed."""

from collections.abc import Callable
from functools import partial

from checks.cross.truth import bounded, linear, rough_data, slow_events, transport
from checks.cross.truth.problems import Dice, Problem

# Those in the plane are rare, since each costs as much as ten others.
_KINDS: dict[Callable[[Dice], Problem], float] = {
    slow_events.front: 3,
    slow_events.nucleus: 3,
    partial(slow_events.nucleus, adapts=True): 1,
    slow_events.ripening: 2,
    slow_events.two_droplets: 1,
    slow_events.quench: 3,
    bounded.dilute_diffusion: 3,
    bounded.dilute_segregation: 1,
    bounded.solubility: 1,
    bounded.obstacle_front: 2,
    bounded.bounds_at_the_wells: 1,
    transport.supply_beside_an_interface: 3,
    transport.dirichlet_value: 2,
    transport.thin_layer: 2,
    partial(transport.thin_layer, adapts=True): 1,
    transport.wetting_gap: 2,
    rough_data.rough_data: 2,
}


def _draw_converged(seed: int) -> Problem:
    dice = Dice(f"converged {seed}")
    return dice.weighted(_KINDS)(dice)


TRUTH_ROUTES: dict[str, Callable[[int], Problem]] = {
    "laplace": linear.draw,
    "converged": _draw_converged,
}
