"""Every key of a case file, with its type, its range and its default."""

from functools import partial
from math import prod
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from tfch_fem.case.expressions import MAX_DEPTH, MAX_FORM_DEPTH, Expression
from tfch_fem.schemes.choice import SchemeName, require_fitting_options
from tfch_fem.schemes.scheme import Extrapolation

MAX_CELLS, MAX_STEPS = 10**13, 10**8

INITIAL_NAMES = ("x", "y", "z", "epsilon", "random", "data")
MOBILITY_NAMES = ("x", "y", "z", "epsilon", "phi")
SOURCE_NAMES = ("x", "y", "z", "epsilon", "t")
RATE_NAMES = (*SOURCE_NAMES, "phi")


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it must be a number, not true or false")
    return value


def _checked_formula(names: tuple[str, ...], max_depth: int, value: Any) -> str:
    if not isinstance(_not_boolean(value), str | int | float):
        raise ValueError("it must be a number or a formula in quotes")
    Expression(str(value), names, max_depth)
    return str(value)


def _formula(names: tuple[str, ...], max_depth: int = MAX_FORM_DEPTH) -> BeforeValidator:
    return BeforeValidator(lambda value: _checked_formula(names, max_depth, value))


def _mobility(value: Any) -> float | str | list[list[str]]:
    """A number if it is a constant scalar."""
    check = partial(_checked_formula, MOBILITY_NAMES, MAX_FORM_DEPTH)
    if isinstance(value, list):
        if not (value and all(isinstance(row, list) and len(row) == len(value) for row in value)):
            raise ValueError("a tensor is a square list of rows, such as [[1, 0], [0, 0.1]]")
        return [[check(entry) for entry in row] for row in value]
    text = check(value)
    expression = Expression(text, MOBILITY_NAMES)
    if expression.names:
        return text
    if not 0 < expression() < float("inf"):
        raise ValueError(f"it must be a positive number, not {text}")
    return expression()


_WORD = BeforeValidator(lambda v: v.strip().lower().replace("-", "_") if isinstance(v, str) else v)
_LIST = BeforeValidator(lambda value: value if isinstance(value, list) else [value])
Number = Annotated[float, BeforeValidator(_not_boolean)]
Whole = Annotated[int, BeforeValidator(_not_boolean)]
Positive = Annotated[Number, Field(gt=0)]
Length = Annotated[Positive, Field(ge=1e-30, le=1e30)]
Ratio = Annotated[Number, Field(gt=1)]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True, defer_build=True)


class DoubleWellTable(Table):
    kind: Literal["double_well"] = "double_well"
    low: Number = -1.0
    high: Number = 1.0
    barrier: Positive = 0.25


class FloryHugginsTable(Table):
    kind: Literal["flory_huggins"]
    theta: Positive
    theta_c: Positive = 1.0


class CustomTable(Table):
    kind: Literal["custom"]
    convex: Annotated[str, _formula(("phi",))]
    concave: Annotated[str, _formula(("phi",))]
    phases: Annotated[list[Number], Field(min_length=2, max_length=2)] | None = None
    bounds: Annotated[list[Number], Field(min_length=2, max_length=2)] | None = None


class ModelTable(Table):
    alpha: Annotated[Positive, Field(le=1)]
    epsilon: Length | None = None
    kappa: Annotated[Positive, Field(ge=1e-60, le=1e60)] | None = None
    mobility: Annotated[Any, AfterValidator(_mobility)] = 1.0
    source: Annotated[str, _formula(SOURCE_NAMES)] | None = None
    reaction: Annotated[str, _formula(RATE_NAMES)] | None = None
    velocity: Annotated[list[Annotated[str, _formula(SOURCE_NAMES)]], _LIST] | None = None
    boundary_flux: dict[str, Annotated[str, _formula(RATE_NAMES)]] | None = None
    potential: Annotated[
        DoubleWellTable | FloryHugginsTable | CustomTable, Field(discriminator="kind")
    ] = DoubleWellTable()
    contact_angles: dict[str, Annotated[Positive, Field(lt=180)]] = {}

    @model_validator(mode="after")
    def _one_gradient_coefficient(self) -> Self:
        if (self.epsilon is None) == (self.kappa is None):
            raise ValueError("give either model.epsilon or model.kappa, which is its square")
        return self


class Domain(Table):
    refine: Annotated[Whole, Field(ge=0, le=20)] = 0
    axisymmetric: bool = False


class Box(Domain):
    shape: Literal["box"]
    size: Annotated[list[Length], _LIST, Field(min_length=1, max_length=3)]
    cells: Annotated[list[Annotated[Whole, Field(ge=1, le=MAX_CELLS)]], _LIST]
    boundary: Annotated[list[Annotated[Literal["neumann", "periodic"], _WORD]], _LIST] = ["neumann"]
    cell_shape: Annotated[Literal["simplex", "tensor", "extruded"], _WORD] = "simplex"

    @model_validator(mode="after")
    def _one_entry_an_axis(self) -> Self:
        for key, entries in (("cells", self.cells), ("boundary", self.boundary)):
            if len(entries) == 1:
                entries *= len(self.size)
            if len(entries) != len(self.size):
                raise ValueError(f"domain.{key} needs an entry for each one of domain.size")
        if prod(self.cells) > MAX_CELLS:
            raise ValueError(f"domain.cells makes more than the limit of {MAX_CELLS:,} cells")
        if any(n < 3 and wraps for n, wraps in zip(self.cells, self.periodic, strict=True)):
            raise ValueError("domain.cells must be at least 3 along a periodic axis")
        if self.cell_shape == "extruded" and len(self.size) != 3:
            raise ValueError('domain.cell_shape = "extruded" is for 3D: use "tensor"')
        return self

    @property
    def fine_cells(self) -> list[int]:
        return [count * 2**self.refine for count in self.cells]

    @property
    def cell_size(self) -> float:
        return max(side / count for side, count in zip(self.size, self.fine_cells, strict=True))

    @property
    def periodic(self) -> list[bool]:
        return [kind == "periodic" for kind in self.boundary]


class Round(Domain):
    shape: Literal["disc", "sphere"]
    radius: Length = 1.0
    h: Length
    boundary: Annotated[Literal["neumann"], _WORD] = "neumann"

    @property
    def cell_count(self) -> float:
        return (6 if self.shape == "disc" else 29) * (self.radius / self.h) ** 2

    @model_validator(mode="after")
    def _within_limit(self) -> Self:
        if self.cell_count > MAX_CELLS:
            raise ValueError(f"domain.h makes more than the limit of {MAX_CELLS:,} cells")
        return self


class MeshFile(Domain):
    shape: Literal["file"] = Field(exclude=True)
    file: Path
    scale: Length = 1.0
    surface: bool = False


class Space(Table):
    method: Annotated[Literal["fem", "spectral"], _WORD] = "fem"
    degree: Annotated[Whole, Field(ge=1, le=3)] = 1


class Initial(Table):
    expression: Annotated[str, _formula(INITIAL_NAMES, MAX_DEPTH)] | None = None
    file: Path | None = None
    channel: Annotated[Whole, Field(ge=1)] | None = None
    grey_levels: Annotated[list[Number], Field(min_length=2, max_length=2)] | None = None
    noise: Annotated[Number, Field(ge=0)] = 0.0
    seed: Annotated[Whole, Field(ge=0, lt=2**63)] = 0

    @property
    def is_random(self) -> bool:
        names = Expression(self.expression or "0", INITIAL_NAMES).names
        return bool(self.noise) or "random" in names

    @model_validator(mode="after")
    def _data_is_used(self) -> Self:
        for key in ("channel", "grey_levels"):
            if getattr(self, key) and not self.file:
                raise ValueError(f"initial.{key} goes with initial.file: remove it, or add that")
        if self.grey_levels and self.grey_levels[0] == self.grey_levels[1]:
            raise ValueError("initial.grey_levels must be two different values, one for each phase")
        if self.expression is None:
            if self.file is None and not self.noise:
                raise ValueError("give initial.expression, initial.file or initial.noise")
        elif ("data" in Expression(self.expression, INITIAL_NAMES).names) != bool(self.file):
            raise ValueError(
                "initial.expression must use the name 'data' if initial.file is given, "
                "and only then"
            )
        return self


class Time(Table):
    end: Positive
    scheme: Annotated[SchemeName, _WORD] = "l1plus"
    max_order: Annotated[Whole, Field(ge=1, le=5)] | None = None
    extrapolation: Annotated[Extrapolation, _WORD] = "variable"
    history: Annotated[Literal["auto", "direct", "fast"], _WORD] = "auto"

    @model_validator(mode="after")
    def _keys_suit_the_scheme(self) -> Self:
        require_fitting_options(self.scheme, self.max_order, self.extrapolation, "time.")
        return self


class Adaptive(Time):
    stepping: Literal["adaptive"]
    tolerance: Annotated[Number, Field(ge=1e-10, lt=1)] = 1e-3
    dt_max: Positive | None = None
    max_ratio: Ratio = 2.0


class Uniform(Time):
    stepping: Literal["uniform"]
    dt: Positive


class Graded(Time):
    stepping: Literal["graded"]
    steps: Annotated[Whole, Field(ge=1, le=MAX_STEPS)]
    grading: Annotated[Number, Field(ge=1)] = 2.0


class Given(Time):
    stepping: Literal["points"]
    points: Annotated[list[Number], _LIST, Field(min_length=1)]

    @model_validator(mode="after")
    def _reach_the_end(self) -> Self:
        if abs(self.points[-1] - self.end) > 1e-12 * self.end:
            raise ValueError(f"the last of time.points must be time.end, which is {self.end}")
        return self


class EnergyRule(Time):
    stepping: Literal["energy"]
    dt_min: Positive = 1e-4
    dt_max: Positive = 1e-1
    beta: Annotated[Number, Field(ge=0)] = 1e7
    warmup_steps: Annotated[Whole, Field(ge=0)] = 100
    max_ratio: Ratio = 2.0


class Output(Table):
    times: Annotated[list[Annotated[Number, Field(ge=0)]], _LIST] = []
    every: Annotated[Whole, Field(ge=0)] = 0
    checkpoint_interval: Annotated[Number, Field(ge=0)] = 600.0
    modified_energy: bool = False


TimeTable = Annotated[
    Adaptive | Uniform | Graded | Given | EnergyRule, Field(discriminator="stepping")
]


class Schedule(Table):
    """When a run steps, and when it writes."""

    time: TimeTable
    output: Output = Output()

    @model_validator(mode="after")
    def _times_agree(self) -> Self:
        time = self.time
        if max(self.output.times, default=0) > time.end * (1 + 1e-12):
            raise ValueError(f"output.times must not be after time.end, which is {time.end}")
        for key in ("dt", "dt_max"):
            if time.end / (getattr(time, key, None) or time.end) > MAX_STEPS:
                raise ValueError(f"time.{key} makes more than the limit of {MAX_STEPS:,} steps")
        return self

    def tables(self) -> dict[str, Any]:
        """As plain values, with every default filled in."""
        return self.model_dump(mode="json", exclude_none=True)


class Problem(Table):
    model: ModelTable
    domain: Annotated[Box | Round | MeshFile, Field(discriminator="shape")]
    space: Space = Space()
    initial: Initial


class Case(Schedule, Problem):
    @model_validator(mode="after")
    def _method_suits_domain(self) -> Self:
        if self.space.method == "spectral" and not isinstance(self.domain, Box):
            raise ValueError('space.method = "spectral" needs domain.shape = "box": use "fem"')
        if self.space.method == "spectral" and self.domain.axisymmetric:
            raise ValueError(
                "the spectral solver cannot take domain.axisymmetric: use finite elements"
            )
        return self
