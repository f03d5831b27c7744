"""Hooke's law for a cubic solid with a misfit strain e⁰, at small strains. With the displacement w,

    e = ē + sym ∇w − e⁰,    σ = C:e,    and the elastic energy density is ½ σ:e.

The mean strain ē is 0 unless the body is periodic, and then w is the displacement's periodic part.
All tensors are 3 × 3. There is no strain along an axis that the mesh lacks, apart from the hoop
strain w₀/x of a symmetry. That is the entry zz in axisymmetry, and both yy and zz in a ball.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from tfch_fem.model.formulas.algebra import Value, apply, is_number, less, where
from tfch_fem.model.rules import Place, Point, Rule, combined
from tfch_fem.model.terms.term import Pair

AXES = "xyz"
ENTRIES = {AXES[i] + AXES[j]: (i, j) for i, j in combinations_with_replacement(range(3), 2)}
"""The entries of a symmetric tensor, by their names."""
Tensor = dict[Pair, Value]
"""A symmetric tensor, as its `ENTRIES`."""
QUANTITY_NAMES = (
    *(f"displacement_{axis}" for axis in AXES),
    *(f"{tensor}_{entry}" for tensor in ("stress", "strain", "mean_strain") for entry in ENTRIES),
    *("hydrostatic_stress", "von_mises", "elastic_energy"),
)
"""The names by which formulas refer to the state of an elastic body."""
ON_THE_AXIS = 1e-9  # of the domain's extent; a mesh file's vertices are only so close to x = 0


class BodyGeometry(NamedTuple):
    """The properties of a domain that its elastic strains depend on."""

    dimension: int
    added_dimensions: int = 0
    """The number of hoop strains: 1 in axisymmetry, and 2 in a ball."""
    periodic: frozenset[int] = frozenset()
    """The axes along which the domain is periodic."""
    extent: float = 1.0

    @property
    def hoops(self) -> range:
        """The axes of the hoop strains."""
        return range(3 - self.added_dimensions, 3)


class Moduli(NamedTuple):
    """The stiffness of a cubic solid, in Voigt's notation. It is isotropic if c11 = c12 + 2 c44."""

    c11: Value
    c12: Value
    c44: Value

    @classmethod
    def isotropic(cls, young: Value, poisson: Value) -> "Moduli":
        shear = young / (2 * (1 + poisson))
        lame = 2 * shear * poisson / (1 - 2 * poisson)
        return cls(lame + 2 * shear, lame, shear)

    @classmethod
    def of_eigenvalues(cls, volumetric: Value, tetragonal: Value, shear: Value) -> "Moduli":
        return cls((volumetric + 2 * tetragonal) / 3, (volumetric - tetragonal) / 3, shear / 2)

    @property
    def eigenvalues(self) -> list[Value]:
        """The stiffness against a dilation, and against the two kinds of shear."""
        return [self.c11 + 2 * self.c12, self.c11 - self.c12, 2 * self.c44]

    def stress(self, strain: Tensor) -> Tensor:
        mean, (_, tetragonal, shear) = self.c12 * trace(strain), self.eigenvalues
        return {
            (i, j): mean + tetragonal * e if i == j else shear * e for (i, j), e in strain.items()
        }


def trace(tensor: Tensor) -> Value:
    return sum(entry for (i, j), entry in tensor.items() if i == j)


def contracted(first: Tensor, second: Tensor) -> Value:
    """Return the sum of the products of all entries, of which `first` may lack some."""
    return sum((1 if i == j else 2) * entry * second[i, j] for (i, j), entry in first.items())


def strain_of(
    geometry: BodyGeometry, gradients: Sequence[Sequence[Value]], hoop: Callable[[], Value]
) -> Tensor:
    """Return the strain of a displacement with these gradients, and perhaps a `hoop` strain."""
    strain: Tensor = dict.fromkeys(ENTRIES.values(), 0.0)
    for i, j in combinations_with_replacement(range(min(len(gradients), len(gradients[0]))), 2):
        strain[i, j] = gradients[i][i] if i == j else (gradients[i][j] + gradients[j][i]) / 2
    return strain | {(axis, axis): hoop() for axis in geometry.hoops}


@dataclass(frozen=True, eq=False)
class HookesLaw:
    """The strain, the stress and the elastic energy as functions of a `Point`."""

    geometry: BodyGeometry
    first: int
    """The index in a `Point` of the displacement's first component."""
    stiffness: Mapping[str, Rule]
    """Either c11, c12 and c44, or young and poisson."""
    misfit: Mapping[Pair, Rule]
    """The entries of e⁰ that are not 0."""
    mean_strain: Mapping[Pair, Rule]
    """The entries of ē that are not 0. One whose mean stress is given reads an auxiliary field."""

    @property
    def rules(self) -> list[Rule]:
        return [*self.stiffness.values(), *self.misfit.values(), *self.mean_strain.values()]

    def rule(self, function: Callable[[Point], Value]) -> Rule:
        """Return the rule for a function of the strain, the misfit and the stiffness."""
        axes = range(self.geometry.dimension)
        slopes = frozenset(Place("grad", index, axis) for index in self.components for axis in axes)
        uses = frozenset({"u", "grad", *("x" if self.geometry.hoops else ())})
        return combined(function, [Rule(function, uses, slopes), *self.rules])

    def moduli(self, at: Point) -> Moduli:
        given = {key: _scalar(f"stiffness.{key}", rule, at) for key, rule in self.stiffness.items()}
        return Moduli.isotropic(**given) if "young" in given else Moduli(**given)

    def strain(self, at: Point, may_be_on_axis: bool = True) -> Tensor:
        """Return the total strain, which includes the misfit."""

        def hoop() -> Value:
            quotient = at.u[self.first] / at.x[0]
            is_on_axis = less(at.x[0], ON_THE_AXIS * self.geometry.extent)
            return (
                where(is_on_axis, at.grad[self.first][0], quotient) if may_be_on_axis else quotient
            )

        strain = strain_of(self.geometry, [at.grad[i] for i in self.components], hoop)
        means = self.mean_strain.items()
        return strain | {pair: strain[pair] + _scalar("mean_strain", e, at) for pair, e in means}

    def elastic_strain(self, at: Point, may_be_on_axis: bool = True) -> Tensor:
        strain, misfits = self.strain(at, may_be_on_axis), self.misfit.items()
        return strain | {pair: strain[pair] - _scalar("misfit", e, at) for pair, e in misfits}

    def stress(self, at: Point) -> Tensor:
        return self.moduli(at).stress(self.elastic_strain(at))

    def energy(self, at: Point, may_be_on_axis: bool = True) -> Value:
        """Return the elastic energy density."""
        e, moduli = self.elastic_strain(at, may_be_on_axis), self.moduli(at)
        normal = sum(entry**2 for (i, j), entry in e.items() if i == j)
        shear = sum(entry**2 for (i, j), entry in e.items() if i != j)
        tetragonal = moduli.c11 - moduli.c12
        return (moduli.c12 * trace(e) ** 2 + tetragonal * normal) / 2 + 2 * moduli.c44 * shear

    def enthalpy(self, at: Point, stress: Tensor) -> Value:
        """Return −½ σ:C⁻¹:σ − σ:e⁰, the energy density less σ:strain, at a given stress σ."""
        compliance = Moduli.of_eigenvalues(*(1 / each for each in self.moduli(at).eigenvalues))
        misfit = {pair: _scalar("misfit", rule, at) for pair, rule in self.misfit.items()}
        return -contracted(stress, compliance.stress(stress)) / 2 - contracted(misfit, stress)

    @property
    def components(self) -> range:
        """The indices in a `Point` of the displacement's components."""
        return range(self.first, self.first + self.geometry.dimension)

    def quantities(self) -> dict[str, Rule]:
        """Return the rule for each of the `QUANTITY_NAMES`."""

        def entry(tensor: Callable[[Point], Tensor], pair: Pair, at: Point) -> Value:
            return tensor(at)[pair]

        functions: dict[str, Callable[[Point], Value]] = {
            "hydrostatic_stress": lambda at: trace(self.stress(at)) / 3,
            "von_mises": lambda at: von_mises(self.stress(at)),
            "elastic_energy": self.energy,
        }
        for name, pair in ENTRIES.items():
            functions[f"stress_{name}"] = partial(entry, self.stress, pair)
            functions[f"strain_{name}"] = partial(entry, self.strain, pair)
        rules = dict.fromkeys(QUANTITY_NAMES, Rule(lambda at: 0.0))
        rules |= {name: self.rule(function) for name, function in functions.items()}
        for axis, index in zip(AXES, self.components, strict=False):
            rules[f"displacement_{axis}"] = reading(index)
        means = self.mean_strain.items()
        return rules | {f"mean_strain_{AXES[i]}{AXES[j]}": rule for (i, j), rule in means}


def von_mises(stress: Tensor) -> Value:
    mean = trace(stress) / 3
    deviator = {(i, j): entry - mean if i == j else entry for (i, j), entry in stress.items()}
    # The root's derivative must stay finite where there is no stress.
    return apply(np.sqrt, 1.5 * contracted(deviator, deviator) + np.finfo(float).tiny)


def reading(index: int) -> Rule:
    """Return the rule that gives the variable with this index in a `Point`."""
    return Rule(lambda at: at.u[index], frozenset("u"), frozenset([Place("u", index)]))


def _scalar(key: str, rule: Rule, at: Point) -> Value:
    value = rule(at)
    return float(value) if is_number(value) else at.scalar(f"elasticity.{key}", value)
