"""The time-fractional Cahn–Hilliard equation, as a model of one field with a split potential.

Its functions take their arguments by position, whereas those of a `Field` take them by name.
`_as_rule` adapts them, so no other module needs to know that convention.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from inspect import signature
from math import isfinite, nan, sqrt
from typing import Any

import numpy as np

from tfch_fem.errors import InputError, require_positive
from tfch_fem.model.couplings import as_mobility, varies_in_space
from tfch_fem.model.fields import (
    BOUNDARY_KEYS,
    DOMAIN_KEYS,
    Field,
    driving_rules,
    equation_of,
    plain_values,
)
from tfch_fem.model.formulas.algebra import Value, is_symbolic
from tfch_fem.model.formulas.parameters import Parameters
from tfch_fem.model.formulas.stabilising import stabilised
from tfch_fem.model.interfaces import FlatInterface
from tfch_fem.model.kernels import KERNEL_KEYS, kernel_of
from tfch_fem.model.nuclei import Nuclei, nuclei_of
from tfch_fem.model.potentials import BUILT_IN, DoubleWell, Potential
from tfch_fem.model.rules import Rule, Scope, is_function, required_arguments
from tfch_fem.model.system import System
from tfch_fem.model.terms.driving import TotalFlux
from tfch_fem.model.terms.energy import GradientEnergy, PotentialEnergy
from tfch_fem.model.terms.manufactured import is_exact
from tfch_fem.model.terms.term import BoundaryName, by_boundary
from tfch_fem.model.terms.varying_kappa import VaryingGradientEnergy, squared
from tfch_fem.model.terms.wetting import Wetting
from tfch_fem.model.thermal import Thermal, if_noisy
from tfch_fem.support.scalars import Fixed, number

Data = Value | Callable[[Value, Value], Value]
"""A source, a velocity or a boundary value: a number, UFL, or a function of (x, t)."""
Rate = Callable[[Value, Value, Value], Value]
"""A reaction or a boundary flux, as a function of (phi, x, t)."""
_SCOPE = Scope(["phi"], ["mu"], Parameters(None, {}), {})


@dataclass(frozen=True, init=False)
class CahnHilliard:
    """The equation ∂ₜᵅφ + ∇·(uφ) = ∇·(M ∇μ) + f + r(φ), with μ = −ε²Δφ + F′(φ).

    New values of the Constants and Functions in M, f, r, u and g count at the next step.

    Args:
        alpha: the order of the Caputo derivative, above 0 and at most 1, which is classical.
        epsilon: the gradient energy is ε²/2 |∇φ|².
        orders: in place of `alpha`, a list of terms such as {"alpha": 0.5, "weight": 2}, whose
            derivatives are summed. A function of α is a distribution of orders.
        tempering: a rate λ. The kernel is multiplied by exp(−λt), so the memory lasts 1/λ.
        kappa: ε², in place of `epsilon`. With finite elements, either may be UFL or a function of
            x, and μ then has −∇·(ε²∇φ).
        mobility: M, as a number, a UFL expression, or a function of (x, phi). It may be a
            symmetric tensor.
        potential: F. The default is ¼(φ² − 1)².
        contact_angles: in degrees, measured through the upper phase, for each boundary's name
            or marker. Other boundaries meet the interface at 90°.
        source: f, as a number, a UFL expression, or a function of (x, t).
        reaction: r, as a function of (phi, x, t).
        flux: a flux that does not come from the energy, with an entry for each axis. It is UFL, or
            a function with any of the arguments x, t, phi, mu, ddx_phi, ddy_phi and ddz_phi.
        velocity: u, as a number for each axis, a UFL vector, or a function of (x, t).
        boundary_flux: g, the whole inward flux, for each boundary's name or marker: a number, a
            UFL expression, a function of (x, t) or of (phi, x, t), or a `TotalFlux`. Other
            boundaries have none.
        boundary_value: a Dirichlet value of φ for each boundary, given as a source is.
        boundary_potential: a Dirichlet value of μ for each boundary, which lets mass through.
        manufactured: an exact solution, given as a source is. The solver derives the source and
            all boundary data, and reports the error. An initial field of 0 stands for its start.
        nuclei: `Nuclei`, which are seeds that appear in φ at random.
            A Dirichlet value must then agree with it, or be "exact".
        thermal: a `Thermal`, which adds thermal noise.

    A mobility, a reaction or a boundary flux takes its arguments by name if one of them is a
    derivative, such as `ddx_phi`. The last two may also ask for `mu` in that way.
    """

    alpha: float | None
    orders: Sequence[Mapping[str, float]] | None = field(hash=False)
    tempering: float
    epsilon: float
    """It is nan if it varies in space."""
    mobility: float | Value | Callable[[Value, Value], Value]
    potential: Potential
    contact_angles: Mapping[BoundaryName, float] = field(hash=False)
    source: Data | None
    reaction: Rate | None
    flux: Any
    velocity: Data | None
    boundary_flux: Mapping[BoundaryName, Any] = field(hash=False)
    boundary_value: Mapping[BoundaryName, Data] = field(hash=False)
    boundary_potential: Mapping[BoundaryName, Data] = field(hash=False)
    manufactured: Data | None
    thermal: Thermal | None
    nuclei: Nuclei | None

    def __init__(
        self,
        alpha: float | None = None,
        epsilon: Any = None,
        mobility: float | Value | Callable[[Value, Value], Value] = 1.0,
        *,
        orders: Sequence[Mapping[str, float]] | Callable[[float], float] | None = None,
        tempering: float | None = None,
        kappa: Any = None,
        potential: Potential | None = None,
        contact_angles: Mapping[BoundaryName, float] | None = None,
        source: Data | None = None,
        reaction: Rate | None = None,
        flux: Any = None,
        velocity: Data | None = None,
        boundary_flux: Mapping[BoundaryName, Data | Rate] | None = None,
        boundary_value: Mapping[BoundaryName, Data] | None = None,
        boundary_potential: Mapping[BoundaryName, Data] | None = None,
        manufactured: Data | None = None,
        thermal: Thermal | None = None,
        nuclei: Nuclei | Mapping[str, Any] | None = None,
    ) -> None:
        fixed = Fixed()
        memory = {"alpha": alpha, "orders": orders, "tempering": tempering}
        kernel = kernel_of(memory, number=fixed.take)
        if (epsilon is None) == (kappa is None):
            raise InputError("give either epsilon or kappa, which is epsilon squared")
        if varying := _varying_kappa(epsilon, kappa):
            epsilon = nan
        else:
            if kappa is not None:
                require_positive(kappa=(kappa := fixed.take("kappa", kappa)))
                epsilon = sqrt(kappa)
            require_positive(epsilon=(epsilon := fixed.take("epsilon", epsilon)))
        if not (callable(mobility) or np.ndim(np.array(mobility, dtype=object))):
            require_positive(mobility=(mobility := fixed.take("mobility", mobility)))
        if not isinstance(potential, Potential | None):
            raise InputError("potential must be a DoubleWell, a FloryHuggins or a SplitPotential")
        given = by_boundary("contact_angles", contact_angles).items()
        angles = {name: fixed.take(f"the contact angle on {name!r}", a) for name, a in given}
        for boundary, angle in angles.items():
            if not 0 < angle < 180:
                raise InputError(
                    f"the contact angle on {boundary!r} must be between 0 and 180°, not {angle}"
                )
        if not (reaction is None or is_function(reaction)):
            raise InputError(
                "reaction must be a function of (phi, x, t), such as lambda phi, x, t: -0.4 * phi. "
                "A term without φ is a source"
            )
        vars(self).update(
            {"alpha": None, "orders": None, "tempering": 0.0} | kernel.arguments,
            epsilon=float(epsilon),
            mobility=mobility,
            potential=potential or DoubleWell(),
            contact_angles=angles,
            source=_in_floats("source", source),
            reaction=reaction,
            flux=_in_floats("flux", flux, is_vector=True),
            velocity=_in_floats("velocity", velocity, is_vector=True),
            boundary_flux=_on_boundaries("boundary_flux", boundary_flux),
            boundary_value=_on_boundaries("boundary_value", boundary_value),
            boundary_potential=_on_boundaries("boundary_potential", boundary_potential),
            manufactured=_in_floats("manufactured", manufactured),
            nuclei=nuclei_of(nuclei, "nuclei", fixed.take),
            thermal=if_noisy(thermal),
            _fixed=fixed,
            _varying_kappa=varying,
        )
        if angles and varying:
            raise InputError(
                "contact_angles need a kappa that is the same everywhere. Give a free energy with "
                "a wall_energy instead"
            )
        if angles and not self.potential.has_phases:
            raise InputError(
                "contact_angles need a potential with two phases that are the same everywhere and "
                "always. Give a free energy with a wall_energy instead"
            )
        self._driving_rules()  # a function with the wrong arguments is refused at once

    @property
    def system(self) -> System:
        """The equation as a list of terms, which is how the solvers take it."""
        potential, mobility = self.potential, self.mobility
        phases = potential.wells if potential.has_phases else potential.given_phases
        given = {key: getattr(self, key) for key in KERNEL_KEYS} | self._driving_rules()
        phi = Field(phases=phases, bounds=potential.bounds, nuclei=self.nuclei, **given)
        energies = [PotentialEnergy(potential), GradientEnergy({(0, 0): self.epsilon**2})]
        if varying := vars(self)["_varying_kappa"]:
            energies[1:] = GradientEnergy({(0, 0): 0.0}), VaryingGradientEnergy({(0, 0): varying})
        for boundary, angle in self.contact_angles.items():
            energies.append(Wetting(boundary, angle, FlatInterface(potential, self.epsilon)))
        if _takes_names(mobility):
            mobility = as_mobility(_SCOPE, "mobility", mobility)
        if not isinstance(mobility, float):
            mobility = _as_rule("mobility", mobility, "x, phi" if is_function(mobility) else "")
        equation = equation_of(_SCOPE, 0, phi, prefix="", has_kappa=True)
        parts = [equation], energies, {(0, 0): mobility}, self._require_unchanged, self._record()
        return System(*parts, thermal=self.thermal)

    @property
    def surface_tension(self) -> float:
        """The energy of a flat interface per unit area, ε ∫ √(2F) dφ."""
        return FlatInterface(self.potential, self.epsilon).tension

    @property
    def interface_width(self) -> float:
        """The distance between the phases over the steepest slope; 2√2 ε for the quartic."""
        return FlatInterface(self.potential, self.epsilon).width

    def _require_unchanged(self) -> None:
        for holder in (self, self.potential):
            getattr(holder, "_fixed", Fixed()).require_unchanged()

    def _driving_rules(self) -> dict[str, Any]:
        rules = {key: _adapted(key, key, getattr(self, key)) for key in DOMAIN_KEYS}
        for key in BOUNDARY_KEYS:
            by_name = getattr(self, key).items()
            rules[key] = {name: _adapted(key, f"{key} on {name!r}", term) for name, term in by_name}
        return driving_rules(_SCOPE, "", rules)

    def _record(self) -> dict[str, Any] | None:
        """Return all but the kernel as plain values, or None if there are functions or UFL."""
        kinds = [kind for kind, cls in BUILT_IN.items() if type(self.potential) is cls]
        if not (kinds and isinstance(self.mobility, float) and isfinite(self.epsilon)):
            return None
        potential = [kinds[0], asdict(self.potential)]  # type: ignore[call-overload]
        record = {"epsilon": self.epsilon, "mobility": self.mobility, "potential": potential}
        record |= {
            key: getattr(self, key) for key in ("thermal", "contact_angles", "nuclei", *DOMAIN_KEYS)
        }
        return plain_values(record | {key: getattr(self, key) or None for key in BOUNDARY_KEYS})


def _varying_kappa(epsilon: Any, kappa: Any) -> Rule | None:
    """Return κ as a `Rule` if the one of these two that is given varies in space, or else None."""
    key, given = ("kappa", kappa) if epsilon is None else ("epsilon", epsilon)
    if not varies_in_space(given):
        return None
    rule = _as_rule(key, given, "x")
    return rule if epsilon is None else squared(rule)


def _in_floats(name: str, given: Any, is_vector: bool = False) -> Any:
    """Return an argument with its numbers checked, and as Python's floats."""
    if isinstance(given, TotalFlux):
        return given if given.adjust else replace(given, flux=_in_floats(name, given.flux))
    if given is None or callable(given) or is_symbolic(given):
        return given
    if is_vector:
        is_list = isinstance(given, Sequence | np.ndarray) and not isinstance(given, str)
        return [_in_floats(name, entry) for entry in (given if is_list else [given])]
    if not isfinite(value := float(number(name, given))):
        raise InputError(f"{name} must be finite, not {value}")
    return value


def _on_boundaries(key: str, given: Mapping[BoundaryName, Any] | None) -> dict[BoundaryName, Any]:
    by_name = by_boundary(key, given).items()
    return {
        boundary: term if is_exact(term) else _in_floats(f"{key} on {boundary!r}", term)
        for boundary, term in by_name
    }


def _adapted(key: str, name: str, given: Any) -> Any:
    """Return a driving term in a form that a `Field` takes."""
    if isinstance(given, TotalFlux):
        return given if given.adjust else replace(given, flux=_adapted(key, name, given.flux))
    may_use_phi = key in ("reaction", "boundary_flux")
    takes_names = key == "flux" or (may_use_phi and _takes_names(given))
    if given is None or isinstance(given, Rule) or is_exact(given) or takes_names:
        return given
    if key == "boundary_flux" and _accepts(given, 2) and not _accepts(given, 99):
        return _as_rule(name, lambda phi, x, t: given(x, t), "phi, x, t")  # *arguments gets three
    return _as_rule(name, given, "phi, x, t" if may_use_phi else "x, t")


def _takes_names(given: Any) -> bool:
    """Return whether a function asks for μ or a derivative, which have no fixed positions."""
    return not {"mu", "ddx_phi", "ddy_phi", "ddz_phi"}.isdisjoint(required_arguments(given))


def _as_rule(name: str, given: Any, arguments: str) -> Rule:
    """Adapt a value, or a function that takes these `arguments` by their positions."""
    parts = arguments.replace("phi", "u").replace(",", "").split()
    if isinstance(given, Rule):
        return given
    if not is_function(given):
        stable = stabilised(given)
        return Rule(lambda at: stable, frozenset(parts))
    if not _accepts(given, len(parts)):
        raise InputError(f"{name} must be a function of ({arguments})")
    return Rule(
        lambda at: stabilised(given(*(at.u[0] if p == "u" else getattr(at, p) for p in parts))),
        frozenset(parts),
    )


def _accepts(given: Any, count: int) -> bool:
    """Return whether `given` is a function that can be called with `count` arguments."""
    try:
        signature(given).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # a built-in function may not say
        pass
    return is_function(given)
