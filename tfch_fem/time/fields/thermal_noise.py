"""The thermal noise of phase fields, as a load with a state: it is proposed, and then committed.

Each step has one draw, which is correlated in space by the mobility. A `Bath` for each kernel then
correlates it with those of the earlier steps. docs/thermal.md derives both.
"""

from math import inf, sqrt

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.model.terms.laplacians import fourth_orders
from tfch_fem.model.thermal import Thermal, refusal
from tfch_fem.parallel import extremes
from tfch_fem.time.fields.discretisation import Discretisation
from tfch_fem.time.integration.state import State
from tfch_fem.time.schemes.scheme import Scheme
from tfch_fem.time.thermal.bath import Bath

# The greatest fluctuation of a node, in distances between its field's phases. At this one a double
# well's barrier is below kT/3000, and no step can be long.
_HOTTEST = 10


class ThermalNoise:
    """The random load on the fields of one discretisation. Its methods are collective."""

    def __init__(self, thermal: Thermal, discretisation: Discretisation) -> None:
        self._thermal, self._discretisation = thermal, discretisation
        _require_support(discretisation)
        self.source, (_, size) = discretisation.noise_source(), discretisation.shape
        fields = list(enumerate(discretisation.system.fields))
        self.fields = [i for i, each in fields if each.has_mobility]
        """The indices of the fields that have noise."""
        self._baths = [(i, Bath(fields[i][1].kernel, size)) for i in self.fields]
        self._steps = 0
        self._draw: Array | None = None
        self._stiffnesses = self._greatest_stiffnesses()
        self._require_phases_to_matter()

    def propose(self, dt: float) -> Array:
        """Return the load's mean over a next step of length `dt`, indexed [field, node]."""
        self._thermal.require_unchanged()
        draw, load = self._next_draw(), np.zeros(self._discretisation.shape)
        for i, bath in self._baths:
            np.multiply(bath.propose(dt, draw[i]), sqrt(self._thermal.energy), out=load[i])
        return load

    def commit(self, dt: float) -> None:
        for i, bath in self._baths:
            bath.commit(dt, self._next_draw()[i])
        self._steps, self._draw = self._steps + 1, None

    def state(self) -> State:
        numbers = {"steps": self._steps, "baths": {str(i): b.numbers() for i, b in self._baths}}
        rows = {f"thermal_{i}": list(bath.rows) for i, bath in self._baths}
        return State({"thermal": numbers}, rows, dict.fromkeys(rows, 1))

    def restore(self, state: State) -> None:
        """Go on from a solver's state, or start afresh if that solver had no noise."""
        numbers = state.numbers.get("thermal", {"steps": 0, "baths": {}})
        self._steps, self._draw = numbers["steps"], None
        for i, bath in self._baths:
            if own := numbers["baths"].get(str(i)):
                bath.restore(own, state.rows[f"thermal_{i}"])

    def amplitude(self, field: int) -> float:
        """Return roughly the least root mean square of a field's fluctuations in equilibrium."""
        stiffness = self._stiffnesses[field] * self.source.node_volume
        return sqrt(self._thermal.energy / stiffness) if stiffness and field in self.fields else inf

    def fastest_time(self, fraction: float) -> float:
        """Return the time in which the fastest mode has relaxed by about this fraction."""
        self._stiffnesses, times = self._greatest_stiffnesses(), [inf]
        for i in self.fields:
            field = self._discretisation.system.fields[i]
            rate = self.source.mobilities[i] * self.source.wavenumber ** (2 * field.conserved)
            if rate := rate * self._stiffnesses[i]:
                times.append(field.kernel.growth_time(rate / fraction))
        return min(times)

    def _require_phases_to_matter(self) -> None:
        """Refuse noise that dwarfs a field's phases, as it does if kT has the wrong units."""
        for i, scale in enumerate(self._discretisation.scales):
            if scale.has_phases and _HOTTEST * scale.gap < (amplitude := self.amplitude(i)) < inf:
                raise InputError(
                    f"thermal.energy = {self._thermal.energy:.3g} is about "
                    f"{(amplitude / scale.gap) ** 2:.1g} times what takes a node of "
                    f"{self._discretisation.system.fields[i].label} from one phase to the other. "
                    "It must be kT, in the units of the free energy: lower it, or use larger cells"
                )

    def _next_draw(self) -> Array:
        if self._draw is None:
            self._draw = self.source.draw(self._thermal.seed, self._steps)
        return self._draw

    def _greatest_stiffnesses(self) -> list[float]:
        """Return |F″| + κk² + βk⁴ for each field's shortest wave, at its stiffest node."""
        discretisation, square = self._discretisation, self.source.wavenumber**2
        system, found = discretisation.system, []
        betas = {i: order.beta for i, order in fourth_orders(system.energies).items()}
        for i, nodal in enumerate(discretisation.landscape.curvatures(*discretisation.values())):
            bulk = extremes(discretisation.comm, np.abs(nodal))[1]
            gradient = (abs(system.mean_stiffness(i)) + betas.get(i, 0.0) * square) * square
            found.append(max(bulk, discretisation.scales[i].curvature) + gradient)
        return found


def require_suitable_scheme(scheme: Scheme) -> None:
    """Refuse a scheme for which the discrete fluctuation–dissipation relation does not hold."""
    if not scheme.rings:  # one that damps the stiff modes takes their heat away
        raise refusal(
            'scheme = "bdf"', 'it would leave the short waves too cold. Use scheme = "l1plus"'
        )
    if scheme.always_extrapolates:
        raise refusal('extrapolation = "fixed"', "it would change the temperature. Leave it out")


def _require_support(discretisation: Discretisation) -> None:
    if symmetry := discretisation.symmetry:
        raise refusal(
            f"a domain that is {symmetry}",
            "fluctuations do not keep that symmetry. Mesh the whole body",
        )
    confinement = discretisation.confinement
    for index, bounds in confinement.bounded if confinement else ():
        if np.isfinite(bounds.obstacles).any():
            raise refusal(
                f"the bounds of {discretisation.system.fields[index].label}",
                "nodes would stick to them. Use an energy that is smooth",
            )
