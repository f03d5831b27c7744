"""The schema of a case file: every key, with its type, its range and its default."""

from collections.abc import Callable, Collection
from math import inf, prod
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    ValidationInfo,
    WrapValidator,
    model_serializer,
    model_validator,
)

from tfch_fem.errors import InputError
from tfch_fem.io.case.numbers import NumberFormula, as_number, as_whole_number, put_back
from tfch_fem.io.case.parameters import parameters_in
from tfch_fem.mesh.adapt.fineness import DEFAULT_TOLERANCE, TOLERANCES, require_degree
from tfch_fem.mesh.symmetry import Symmetry, symmetry_in
from tfch_fem.model.columns import kind_of
from tfch_fem.model.equilibrium import EQUILIBRIUM_KEYS, refuse_unless_in_equilibrium
from tfch_fem.model.formulas.expressions import Expression
from tfch_fem.model.formulas.parameters import Parameters
from tfch_fem.model.kernels import parameters_of_kernel
from tfch_fem.model.nuclei import MAX_NUCLEI
from tfch_fem.time.schemes.choice import SchemeName, require_fitting_options
from tfch_fem.time.schemes.scheme import Extrapolation

# Both are beyond any feasible run. They refuse a slip in an exponent before anything is built.
MAX_CELLS, MAX_STEPS = 10**13, 10**8

INITIAL_NAMES = ("x", "y", "z", "t", "epsilon", "random", "data")


def _number_or_formula(value: Any) -> float | str:
    if isinstance(value, bool):
        raise ValueError("it must be a number, not true or false")
    if not isinstance(value, str | int | float):
        raise ValueError("it must be a number or a formula in quotes")
    return value


def _text(value: Any) -> str:
    """Return a number or a formula as text. models.py checks it, since it uses other tables."""
    return str(_number_or_formula(value))


def _parameter(value: Any) -> Any:
    """Validate a parameter. parameters.py checks one that is a table."""
    if not isinstance(value, dict):
        return _number_or_formula(value)
    if any(isinstance(entry, bool) for entry in value.values()):
        raise ValueError("its entries must be numbers or formulas, not true or false")
    return value


def _tensor(value: Any, entry: Callable[[Any], Any] = _number_or_formula) -> Any:
    """Validate a scalar, or a square tensor as a list of rows."""
    if not isinstance(value, list):
        return entry(value)
    if not (value and all(isinstance(row, list) and len(row) == len(value) for row in value)):
        raise ValueError("a tensor is a square list of rows, such as [[1, 0], [0, 0.1]]")
    return [list(map(entry, row)) for row in value]


def _coupling(value: Any) -> Any:
    """Validate a field's own coefficient, or a table of its coefficients with other fields."""
    if isinstance(value, dict):
        return {name: _tensor(entry) for name, entry in value.items()}
    return _tensor(value)


def _mobility(value: Any) -> float | str | list[list[str]]:
    """Validate a mobility, and return it as a number if it is a constant scalar."""
    text = _tensor(value, _text)
    try:
        number = Expression(text, ())() if isinstance(text, str) else None
    except InputError:
        number = None
    if number is not None and not 0 < number < float("inf"):
        raise ValueError(f"it must be a positive number, not {text}")
    return text if number is None else number


def initial_table(value: Any) -> Any:
    """Return a field's table of initial data, for which a bare formula may stand."""
    return value if isinstance(value, dict) else {"expression": _number_or_formula(value)}


def _flux(value: Any) -> str | dict[str, str]:
    if not isinstance(value, dict):
        return _text(value)
    if not {"flux", "total"} <= value.keys() <= {"flux", "total", "adjust"}:
        raise ValueError(
            "a flux with a given total has the keys flux and total, and may have adjust"
        )
    return {key: _text(entry) for key, entry in value.items()}


def _orders(value: Any) -> Any:
    """Refuse anything but a list of terms, each with the keys alpha and weight."""
    parameters_of_kernel({"orders": value})
    return value


def _unless_in_space(value: Any, validate: Callable[[Any], Any], info: ValidationInfo) -> Any:
    """Validate a number, but keep a formula that varies in space as its text."""
    parameters = info.context or Parameters(None, {})
    is_in_space = isinstance(value, str) and parameters.formula(value, ["x", "y", "z"]).names
    return value if is_in_space else validate(value)


_OR_IN_SPACE, _AS_IT_IS = WrapValidator(_unless_in_space), PlainSerializer(lambda value: value)
_WORD = BeforeValidator(lambda v: v.strip().lower().replace("-", "_") if isinstance(v, str) else v)
_LIST = BeforeValidator(lambda value: value if isinstance(value, list) else [value])
Number = Annotated[float, BeforeValidator(as_number)]
Whole = Annotated[int, BeforeValidator(as_whole_number)]
Positive = Annotated[Number, Field(gt=0)]
Length = Annotated[Positive, Field(ge=1e-30, le=1e30)]
Ratio = Annotated[Number, Field(gt=1)]
Formula = Annotated[str, BeforeValidator(_text)]
NumberOrFormula = Annotated[Any, AfterValidator(_number_or_formula)]
# This keeps an integer's type, since the journal of a fit that is under way tells 1 from 1.0.
NumberAsGiven = Annotated[NumberOrFormula, AfterValidator(as_number)]
Interval = Annotated[list[Number], Field(min_length=2, max_length=2)]


class Table(BaseModel):
    """Base class of a case's tables, which are immutable and refuse unknown keys."""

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
    convex: Formula
    concave: Formula
    phases: Interval | None = None
    bounds: Interval | None = None


class Order(Table):
    """One of the weighted orders of a time derivative."""

    alpha: Annotated[Positive, Field(le=1)]
    weight: Annotated[Number, Field(ge=0)] = 1.0


class NucleiTable(Table):
    """A field's table of nuclei, with the arguments of `Nuclei`."""

    count: Annotated[Whole, Field(ge=0, le=MAX_NUCLEI)]
    radius: Length
    value: Number
    between: Interval = [0.0, 0.0]
    seed: Annotated[Whole, Field(ge=0, lt=2**63)] = 0
    width: Length | None = None


class Driving(Table):
    """The keys for a field's kernel apart from alpha, and for its sources, flow and boundaries."""

    orders: Annotated[list[Order], BeforeValidator(_orders)] | None = None
    tempering: Annotated[Number, Field(ge=0)] | None = None
    source: Formula | None = None
    reaction: Formula | None = None
    flux: Annotated[list[Formula], _LIST] | None = None
    velocity: Annotated[list[Formula], _LIST] | None = None
    boundary_flux: dict[str, Annotated[Any, AfterValidator(_flux)]] | None = None
    boundary_value: dict[str, Formula] | None = None
    boundary_potential: dict[str, Formula] | None = None
    manufactured: Formula | None = None
    nuclei: NucleiTable | None = None


class ModelTable(Driving):
    """The table [model] of a Cahn–Hilliard case with one field."""

    alpha: Annotated[Positive, Field(le=1)] | None = None
    epsilon: Annotated[Length | None, _OR_IN_SPACE, _AS_IT_IS] = None
    kappa: Annotated[
        Annotated[Positive, Field(ge=1e-60, le=1e60)] | None, _OR_IN_SPACE, _AS_IT_IS
    ] = None
    mobility: Annotated[Any, AfterValidator(_mobility)] = 1.0
    potential: Annotated[
        DoubleWellTable | FloryHugginsTable | CustomTable, Field(discriminator="kind")
    ] = DoubleWellTable()
    contact_angles: dict[str, Annotated[Positive, Field(lt=180)]] = {}

    @model_validator(mode="after")
    def _one_gradient_coefficient(self) -> Self:
        if (self.epsilon is None) == (self.kappa is None):
            raise ValueError("give either model.epsilon or model.kappa, which is its square")
        return self


class EnergyTable(Table):
    """The table [model] of a case with a free energy and [fields]."""

    free_energy: Formula
    wall_energy: dict[str, Formula] | None = None


class ElasticityTable(Table):
    """The table [elasticity], with the arguments of an `Elasticity`, which checks their forms."""

    stiffness: dict[str, NumberOrFormula]
    misfit: Any = 0.0
    displacement: dict[str, Any] | None = None
    traction: dict[str, Any] | None = None
    mean_strain: Any = None
    mean_stress: Any = None
    manufactured: Any = None


class ThermalTable(Table):
    """The table [thermal], with the arguments of a `Thermal`."""

    energy: Annotated[Number, Field(ge=0)]
    seed: Annotated[Whole, Field(ge=0, lt=2**63)] = 0


class Domain(Table):
    refine: Annotated[Whole, Field(ge=0, le=20)] = 0
    axisymmetric: bool = False
    spherical: bool = False


class Box(Domain):
    shape: Literal["box"]
    size: Annotated[list[Length], _LIST, Field(min_length=1, max_length=3)]
    cells: Annotated[list[Annotated[Whole, Field(ge=1, le=MAX_CELLS)]], _LIST] | None = None
    boundary: Annotated[list[Annotated[Literal["neumann", "periodic"], _WORD]], _LIST] = ["neumann"]
    cell_shape: Annotated[Literal["simplex", "tensor", "extruded"], _WORD] = "simplex"

    @model_validator(mode="after")
    def _one_entry_an_axis(self) -> Self:
        for key, entries in (("cells", self.cells), ("boundary", self.boundary)):
            if entries is None:
                continue
            if len(entries) == 1:
                entries *= len(self.size)
            if len(entries) != len(self.size):
                raise ValueError(f"domain.{key} needs an entry for each one of domain.size")
        if prod(self.cells or ()) > MAX_CELLS:
            raise ValueError(f"domain.cells makes more than the limit of {MAX_CELLS:,} cells")
        if any(n < 3 and wraps for n, wraps in zip(self.cells or (), self.periodic, strict=False)):
            raise ValueError("domain.cells must be at least 3 along a periodic axis")
        if self.cell_shape == "extruded" and len(self.size) != 3:
            raise ValueError('domain.cell_shape = "extruded" is for 3D: use "tensor"')
        return self

    @property
    def fine_cells(self) -> list[int]:
        """The cells along each axis after domain.refine, or none if they are left to the run."""
        return [count * 2**self.refine for count in self.cells or ()]

    @property
    def cell_size(self) -> float:
        return max(side / count for side, count in zip(self.size, self.fine_cells, strict=True))

    @property
    def periodic(self) -> list[bool]:
        return [kind == "periodic" for kind in self.boundary]


class Round(Domain):
    shape: Literal["disc", "sphere"]
    radius: Length = 1.0
    h: Length | None = None
    boundary: Annotated[Literal["neumann"], _WORD] = "neumann"

    @property
    def cell_count(self) -> float:
        return (6 if self.shape == "disc" else 29) * (self.radius / (self.h or inf)) ** 2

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
    adapt: bool | None = None
    tolerance: Annotated[Number, Field(ge=TOLERANCES[0], le=TOLERANCES[1])] | None = None

    @property
    def has_degree(self) -> bool:
        """Whether the case gives a degree. If not, 1 is only the least that the run may choose."""
        return "degree" in self.model_fields_set

    @property
    def mesh_options(self) -> dict[str, Any]:
        """The arguments of `FEMSolver` for adaptive mesh refinement, if the case asks for it."""
        return (
            {"adapt": True, "tolerance": self.tolerance or DEFAULT_TOLERANCE} if self.adapt else {}
        )

    @model_validator(mode="after")
    def _keys_suit_the_mesh(self) -> Self:
        if self.tolerance and not self.adapt:
            raise ValueError(
                "space.tolerance goes with space.adapt = true: add that. The steps' tolerance is "
                "time.tolerance"
            )
        if self.adapt and self.method == "spectral":
            raise ValueError('the spectral grid cannot adapt: remove space.adapt, or use "fem"')
        if self.adapt:
            require_degree("space.degree", self.degree)
        return self


class Initial(Table):
    expression: Formula | None = None
    file: Path | None = None
    channel: Annotated[Whole, Field(ge=1)] | None = None
    grey_levels: Interval | None = None
    noise: Annotated[Number, Field(ge=0)] = 0.0
    seed: Annotated[Whole, Field(ge=0, lt=2**63)] = 0
    correlation_length: Length | None = None

    def is_random(self, parameters: Parameters) -> bool:
        return bool(self.noise or "random" in self.formula(parameters).names)

    def formula(self, parameters: Parameters) -> Expression:
        names = [name for name in INITIAL_NAMES if name not in parameters.texts]
        return parameters.formula(self.expression or "0", names)

    def require_consistency(self, key: str, names: Collection[str] | None) -> None:
        """Refuse keys that do not go together.

        `key` is the table's own, and `names` are the variables of its expression, if it has one.
        """
        for option in ("channel", "grey_levels"):
            if getattr(self, option) and not self.file:
                raise InputError(f"{key}.{option} goes with {key}.file: remove it, or add that")
        if self.grey_levels and self.grey_levels[0] == self.grey_levels[1]:
            raise InputError(f"{key}.grey_levels must be two different values, one for each phase")
        if self.correlation_length and not (self.noise or "random" in (names or ())):
            raise InputError(
                f"{key}.correlation_length goes with {key}.noise, or with 'random' in "
                f"{key}.expression: remove it, or add one"
            )
        if names is None:
            if self.file is None and not self.noise:
                raise InputError(f"give {key}.expression, {key}.file or {key}.noise")
        elif ("data" in names) != bool(self.file):
            raise InputError(
                f"{key}.expression must use the name 'data' if {key}.file is given, and only then"
            )


class FieldTable(Driving):
    alpha: NumberAsGiven = None
    kappa: Annotated[Any, AfterValidator(_coupling)] = None
    epsilon: Annotated[NumberAsGiven, _OR_IN_SPACE] = None
    mobility: Annotated[Any, AfterValidator(_coupling)] = 1.0
    conserved: bool = True
    phases: Interval | None = None
    bounds: Interval | None = None
    initial: Annotated[Initial, BeforeValidator(initial_table)] | None = None
    equilibrium: bool | None = None

    @model_serializer(mode="wrap")
    def _without_idle_defaults(self, dump: Callable[[Any], dict[str, Any]]) -> dict[str, Any]:
        return {
            k: v for k, v in dump(self).items() if k in EQUILIBRIUM_KEYS or not self.equilibrium
        }


class Time(Table):
    end: Positive
    scheme: Annotated[SchemeName, _WORD] = "l1plus"
    max_order: Annotated[Whole, Field(ge=1, le=5)] | None = None
    extrapolation: Annotated[Extrapolation, _WORD] = "variable"
    history: Annotated[Literal["auto", "direct", "fast"], _WORD] = "auto"
    stop: Annotated[str | None, BeforeValidator(lambda value: _text(value).strip() or None)] = None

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


Coordinates = Annotated[list[Number], _LIST]


class ColumnTable(Table):
    """One entry of [output.columns], with the arguments of a `Column`."""

    integral: Formula | None = None
    mean: Formula | None = None
    norm: Formula | None = None
    min: Formula | None = None
    max: Formula | None = None
    value: Formula | None = None
    root: Formula | None = None
    over: str | int | None = None
    at: Coordinates | None = None
    along: list[Coordinates] | None = None

    @model_validator(mode="before")
    @classmethod
    def _keys_go_together(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            raise ValueError('it must be a table, such as { integral = "(1 + phi)/2" }')
        kind_of(table)
        return table


class Output(Table):
    times: Annotated[list[Annotated[Number, Field(ge=0)]], _LIST] = []
    every: Annotated[Whole, Field(ge=0)] = 0
    checkpoint_interval: Annotated[Number, Field(ge=0)] = 600.0
    modified_energy: bool = False
    columns: dict[str, ColumnTable] | None = None

    @property
    def column_tables(self) -> dict[str, dict[str, Any]]:
        """The columns as a solver's `set_columns` takes them."""
        return self.model_dump(exclude_none=True).get("columns", {})


TimeTable = Annotated[
    Adaptive | Uniform | Graded | Given | EnergyRule, Field(discriminator="stepping")
]


class Named(Table):
    """The table [parameters]. It is validated first, since any other number may use it."""

    parameters: dict[str, Annotated[Any, AfterValidator(_parameter)]] | None = None


class Schedule(Named):
    """The tables [time] and [output], which say when a run steps and when it writes."""

    time: TimeTable
    output: Output = Output()
    _formulas: list[NumberFormula] = []

    @model_validator(mode="after")
    def _times_agree(self) -> Self:
        time = self.time
        if max(self.output.times, default=0) > time.end * (1 + 1e-12):
            raise ValueError(f"output.times must not be after time.end, which is {time.end}")
        for key in ("dt", "dt_max"):
            if time.end / (getattr(time, key, None) or time.end) > MAX_STEPS:
                raise ValueError(f"time.{key} makes more than the limit of {MAX_STEPS:,} steps")
        return self

    @property
    def formulas(self) -> list[NumberFormula]:
        """The numbers that were given as formulas in the parameters."""
        return self._formulas

    def values(self) -> dict[str, Any]:
        """Return the tables as plain values, with all defaults filled in and numbers evaluated."""
        return self.model_dump(mode="json", exclude_none=True)

    def tables(self) -> dict[str, Any]:
        """Return the tables of `values`, with formulas in the places of their numbers."""
        return self.with_formulas(self.values())

    def with_formulas(self, tables: dict[str, Any]) -> dict[str, Any]:
        """Put the formulas back into tables that were dumped from this case."""
        for formula in self.formulas:
            put_back(formula, tables)
        return tables

    def evaluated(self) -> dict[str, Any]:
        """Return the entries of `values` that are formulas in `tables`. A list is one entry."""
        return _changes(self.tables(), self.values())


def _changes(old: dict[str, Any], new: dict[str, Any]) -> dict[str, Any]:
    return {
        key: _changes(old[key], value) if isinstance(value, dict) else value
        for key, value in new.items()
        if value != old[key]
    }


class ProblemTables(Table):
    """The tables that define the equation and its discretisation in space."""

    model: Table
    domain: Annotated[Box | Round | MeshFile, Field(discriminator="shape")]
    space: Space = Space()
    thermal: ThermalTable | None = None


class Case(Schedule, ProblemTables):
    """A validated case. Its two subclasses give the model and the initial data differently."""

    @property
    def initials(self) -> dict[str, Initial]:
        """Each field's table of initial data, by its key."""
        raise NotImplementedError

    @property
    def is_random(self) -> bool:
        parameters = parameters_in(self.parameters, read=False)
        return any(each.is_random(parameters) for each in self.initials.values())

    @property
    def correlation_length(self) -> float:
        """The shortest correlation length of the initial noise, or infinity if it has none."""
        return min(each.correlation_length or inf for each in self.initials.values())

    @property
    def nuclei(self) -> dict[str, NucleiTable]:
        """Each table of nuclei, by its key."""
        fields = {f"fields.{name}": table for name, table in getattr(self, "fields", {}).items()}
        tables: dict[str, Any] = fields or {"model": self.model}
        return {f"{key}.nuclei": table.nuclei for key, table in tables.items() if table.nuclei}

    @property
    def has_noise(self) -> bool:
        """Whether the fields have thermal noise."""
        return bool(self.thermal and self.thermal.energy)

    @property
    def has_cells(self) -> bool:
        """Whether the case gives the cells' size, as a mesh file always does."""
        return all(getattr(self.domain, key, 1) is not None for key in ("cells", "h"))

    @property
    def chooses_its_mesh(self) -> bool:
        """Whether the run may refine a uniform mesh or grid, as its fields need."""
        space = self.space
        is_fixed = self.has_cells and (space.has_degree or space.method == "spectral")
        return not (space.adapt or is_fixed)

    def values(self) -> dict[str, Any]:
        """Return the tables as plain values, without a degree that is left to the run."""
        tables = super().values()
        if not self.space.has_degree:
            del tables["space"]["degree"]
        return tables

    @property
    def seed(self) -> int:
        return next(iter(self.initials.values())).seed

    @property
    def seeds(self) -> dict[str, int]:
        """The seed of all that is random, by its key: initial data, nuclei and thermal noise."""
        parameters = parameters_in(self.parameters, read=False)
        seeds = {
            key: each.seed for key, each in self.initials.items() if each.is_random(parameters)
        }
        seeds |= {key: each.seed for key, each in self.nuclei.items() if each.count}
        if self.thermal and self.has_noise:
            seeds["thermal"] = self.thermal.seed
        return {f"{key}.seed": seed for key, seed in seeds.items()}

    def realisation(self, seed: int) -> dict[str, int]:
        """Return the `seeds` of another realisation, or the case's own if given its own `seed`.

        Each differs for each `seed`. Unlike a sum, an exclusive or stays in the range of a seed.
        """
        return {key: own ^ self.seed ^ seed for key, own in self.seeds.items()}

    @property
    def symmetry(self) -> Symmetry:
        return symmetry_in(vars(self.domain))

    @model_validator(mode="after")
    def _mesh_can_adapt(self) -> Self:
        domain = self.domain
        if not self.space.adapt:
            return self
        if self.has_noise:
            raise ValueError(
                "[thermal] cannot go with an adaptive mesh, whose cells would be the noise's "
                "cut-off: leave out space.adapt"
            )
        if isinstance(domain, Box) and len(domain.size) == 1:
            raise ValueError("a domain of one dimension cannot adapt: leave out space.adapt")
        if (shape := getattr(domain, "cell_shape", "simplex")) != "simplex":
            raise ValueError(
                f'domain.cell_shape = "{shape}" gives quadrilaterals or hexahedra, which cannot '
                "adapt: remove it, or leave out space.adapt"
            )
        if domain.shape == "sphere":
            raise ValueError("a sphere is a surface, which cannot adapt: leave out space.adapt")
        return self

    @model_validator(mode="after")
    def _method_suits_domain(self) -> Self:
        if self.space.method == "spectral" and not isinstance(self.domain, Box):
            raise ValueError('space.method = "spectral" needs domain.shape = "box": use "fem"')
        if self.symmetry and self.space.method == "spectral":
            raise ValueError(
                f"the spectral solver cannot take domain.{self.symmetry}: use finite elements"
            )
        return self


def _start_of(field: Driving, initial: Initial | None, key: str, table: str) -> Initial:
    """Return a field's initial data, which are either given under `key` or manufactured."""
    if initial and field.manufactured:
        raise InputError(f"{table}.manufactured sets the start: remove {key}")
    if not (initial or field.manufactured):
        raise InputError(f"{key} is missing: add it", code="missing-key", key=key.strip("[]"))
    return initial or Initial(expression=field.manufactured)


class OneFieldCase(Case):
    model: ModelTable
    initial: Initial | None = None

    @property
    def initials(self) -> dict[str, Initial]:
        return {"initial": _start_of(self.model, self.initial, "[initial]", "model")}


class FieldsCase(Case):
    model: EnergyTable
    fields: Annotated[dict[str, FieldTable], Field(min_length=1)]
    elasticity: ElasticityTable | None = None

    @property
    def initials(self) -> dict[str, Initial]:
        return {
            (key := f"fields.{name}.initial"): _start_of(
                table, table.initial, key, f"fields.{name}"
            )
            for name, table in self.fields.items()
            if not table.equilibrium
        }

    @model_validator(mode="after")
    def _keys_suit_the_fields(self) -> Self:
        for name, table in self.fields.items():
            if table.equilibrium:
                refuse_unless_in_equilibrium(f"fields.{name}.", sorted(table.model_fields_set))
        return self
