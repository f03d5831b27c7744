"""The choices that make a case, and how a seed draws them."""

from dataclasses import dataclass
from random import Random
from typing import Any


@dataclass(frozen=True)
class Recipe:
    """Each default is the plainest choice, towards which a failing case is shrunk."""

    shape: str = "interval"
    periodic: str = "no"
    cell_shape: str = "simplex"
    refine: int = 0
    axisymmetric: bool = False
    method: str = "fem"
    degree: int = 1
    alpha: float = 1.0
    memory: str = "plain"
    gradient_key: str = "epsilon"
    potential: str = "default"
    mobility: str = "constant"
    wetting: str = "no"
    source: str = "no"
    reaction: bool = False
    flux: str = "no"
    flow: str = "no"
    start: str = "smooth"
    seed: int = 0
    span: str = "brief"
    scheme: str = "l1plus"
    max_order: int | None = None
    extrapolation: str = "variable"
    history: str = "auto"
    stepping: str = "adaptive"
    tuned_steps: bool = False
    more_output: bool = False
    units: str = "ordinary"
    fields: str = "no"
    ramp: bool = False
    derivatives: bool = False
    """Whether the free energy has a term in the gradient, which is not quadratic."""
    laplacian: str = "no"
    """The coefficient of the squared Laplacian in the free energy."""
    parameters: bool = False
    held: str = "no"
    spherical: bool = False
    stop: bool = False
    manufactured: bool = False
    elastic: bool = False
    """Whether the domain is an elastic body, whose misfit and stiffness follow the field."""
    equilibrium: bool = False
    """Whether a field in equilibrium makes the first one repel itself at long range."""
    tabulated: bool = False
    """Whether a source that changes is a table in a file."""
    regions: bool = False
    """Whether the plate is of two materials, with their own mobilities and κ."""
    heat: bool = False
    thermal: bool = False
    """Whether there is thermal noise, so faint that the result is nearly that without it."""
    mesh_tolerance: float | None = None
    """That of the twin whose mesh adapts."""

    @property
    def dimension(self) -> int:
        """Of the space around the domain."""
        return {"interval": 1, "rectangle": 2, "disc": 2, "plate": 2}.get(self.shape, 3)

    @property
    def is_box(self) -> bool:
        return self.shape in ("interval", "rectangle", "brick")

    @property
    def has_room_for_a_flow(self) -> bool:
        return self.periodic != "no" or self.shape in ("rectangle", "disc", "sphere")

    @property
    def has_walls(self) -> bool:
        wraps_all = self.periodic == "all" or (self.periodic == "x" and self.shape == "interval")
        return not wraps_all and self.shape not in ("sphere", "shell")

    @property
    def is_driven(self) -> bool:
        has_terms = (self.source, self.flux, self.flow, self.held) != ("no",) * 4
        return self.reaction or self.manufactured or has_terms

    @property
    def is_bounded(self) -> bool:
        return self.potential in ("flory_huggins", "logarithmic")

    @property
    def may_adapt(self) -> bool:
        return self.shape in ("rectangle", "brick", "disc", "plate") and not self.thermal

    @property
    def suits_spectral(self) -> bool:
        return (
            self.is_box
            and not (self.axisymmetric or self.spherical)
            and (
                self.potential in ("default", "double_well", "flory_huggins") or self.fields != "no"
            )
            and (self.mobility != "tensor" or self.periodic == "all")
            and not self.elastic
            and self.wetting == self.flux == self.held == "no"
        )


def draw(seed: int) -> Recipe:
    """Nearly all choices go together. A few spectral cases do not, and must be refused."""
    random = Random(seed)
    made: dict[str, Any] = {"seed": random.randrange(10)}

    def pick(name: str, weights: dict[Any, float], applies: bool = True) -> Any:
        """One that does not apply uses up its random number too, so that later ones stay."""
        choice = random.choices(list(weights), list(weights.values()))[0]
        made[name] = choice if applies else getattr(Recipe, name)
        return made[name]

    def chance(name: str, probability: float, applies: bool = True) -> bool:
        return pick(name, {True: probability, False: 1 - probability}, applies)

    shapes = {"interval": 8, "rectangle": 12, "brick": 2, "disc": 2, "sphere": 1, "plate": 2}
    shape = pick("shape", shapes | {"shell": 1})
    is_box = Recipe(shape).is_box
    is_fem = pick("method", {"fem": 3, "spectral": 1}, is_box) == "fem"
    is_free = random.random() < 0.05 or is_fem
    wraps = pick("periodic", {"no": 3, "x": 1, "all": 1}, is_box) != "no"
    cells = {"simplex": 1, "tensor": 1, "extruded": shape == "brick"}
    pick("cell_shape", cells, is_box and is_fem)
    pick("degree", {1: 5, 2: 3, 3: shape != "brick"}, is_fem)
    pick("refine", {0: 5, 1: 1})
    may_turn = shape in ("interval", "rectangle", "plate") and not wraps
    axisymmetric = chance("axisymmetric", 0.25, may_turn and is_free)

    pick("alpha", {1.0: 3, 0.9: 1, 0.7: 2, 0.4: 2})
    pick("gradient_key", {"epsilon": 3, "kappa": 1})
    potentials = {"default": 4, "double_well": 2, "flory_huggins": 3}
    pick("potential", potentials | {"sextic": is_free, "logarithmic": is_free})
    mobilities = {"constant": 7, "of place": 1, "of phi": 1, "degenerate": 1}
    pick("mobility", mobilities | {"tensor": is_free and shape in ("rectangle", "disc", "plate")})
    has_walls = Recipe(**made).has_walls and is_free
    pick("wetting", {"no": 8, "one": 1, "all": 1}, has_walls)

    starts = {"smooth": 4, "noisy": 3, "rough": 3, "sharp": 2, "drop": 3, "unstable": 2}
    starts |= {"stable": 1, "image": Recipe(shape).dimension == 2, "array": 1}
    start = pick("start", starts | {"twins": 6 * (shape == "rectangle" and not wraps)})
    may_drive = start != "twins"
    pick("source", {"no": 15, "constant": 1, "ramp": 1, "pulses": 1}, may_drive)
    chance("reaction", 0.1, may_drive)
    pick("flux", {"no": 10, "constant": 1, "of phi": 1}, has_walls and may_drive)
    may_flow = may_drive and not axisymmetric and Recipe(**made).has_room_for_a_flow
    flow = pick("flow", {"no": 6, "gentle": 1, "strong": 4 * wraps}, may_flow)

    grids = {"adaptive": 6, "uniform": 2 + 8 * (flow == "strong"), "graded": 2, "points": 1}
    is_adaptive = pick("stepping", grids | {"energy": 1}, start != "twins") == "adaptive"
    spans = {"brief": 3, "longer": 3, "ripening": is_adaptive and not Recipe(**made).is_driven}
    pick("span", {"ripening": 1} if start == "twins" else spans)
    is_bdf = pick("scheme", {"l1plus": 1, "bdf": 1}) == "bdf"
    pick("max_order", {None: 8, 1: 1, 2: 1, 3: 1, 4: 1}, is_bdf)
    pick("extrapolation", {"variable": 3, "fixed": 1}, not is_bdf)
    pick("history", {"auto": 4, "fast": 1, "direct": 1})
    chance("tuned_steps", 0.25)
    chance("more_output", 0.2)
    pick("units", {"ordinary": 4, "tiny": 1, "huge": 1})

    # Faults gather near a scheme's limits, so some cases are pushed there.
    if flow == "strong":
        pick("alpha", {1.0: 4, 0.9: 1, 0.7: 1})
        pick("start", {"drop": 4, "smooth": 2, "sharp": 1})
    elif made["potential"] in ("flory_huggins", "logarithmic") and made["degree"] > 1 and may_drive:
        pick("start", {start: 1, "rough": 1})

    # A quarter of the cases draw from the keys that go beyond one field and its fluxes.
    if seed % 4 == 3 and may_drive:
        pick("span", {"brief": 1, "longer": 1})
        if pick("fields", {"no": 2, "one": 1, "relaxing": 3, "coupled": 3}) != "no":
            made["extrapolation"] = "variable"
            chance("ramp", 0.3)
        chance("parameters", 0.5)
        fluxes = {"no": 5, "of mu": 1, "total": is_box, "adjusted": is_box}
        has_a_flux = pick("flux", fluxes, has_walls) != "no"
        pick("held", {"no": 2, "value": 1, "potential": 1}, has_walls and not has_a_flux)
        if chance("spherical", 0.4, shape == "interval" and not wraps and is_fem):
            made["axisymmetric"] = False
        chance("stop", 0.3, is_adaptive)
    pick("mesh_tolerance", {None: 2, 0.005: 1, 0.02: 1})
    is_smooth = made["start"] == "smooth" and made["span"] == "brief"
    chance("manufactured", 0.4, is_smooth and seed % 4 != 3 and shape != "shell")
    chance("tabulated", 0.5, made["source"] in ("ramp", "pulses"))
    chance("regions", 0.5, shape == "plate" and not made["manufactured"])
    pick("memory", {"plain": 6, "tempered": 1, "orders": 1, "both": 1}, may_drive)
    chance("heat", 0.3, made.get("fields", "no") != "no")
    chance("derivatives", 0.4, made.get("fields", "no") != "no")
    chance("equilibrium", 0.3, made.get("fields", "no") != "no")
    has_fields, is_solid = made.get("fields", "no") != "no", shape not in ("sphere", "shell")
    may_have_fields = has_fields or made["manufactured"]
    is_elastic = chance("elastic", 0.5, is_fem and is_solid and may_have_fields)
    laplacian = pick("laplacian", {"no": 3, "constant": 1, "of phi": 1}, may_have_fields)
    if (is_elastic or laplacian != "no") and not has_fields:
        made |= {"fields": "one", "extrapolation": "variable"}
    is_default = (made["scheme"], made["extrapolation"]) == ("l1plus", "variable") and is_adaptive
    is_large = made["start"] in ("smooth", "drop", "sharp", "rough") and made["span"] == "brief"
    chance("thermal", 0.5, is_default and is_large and not made["manufactured"])
    return Recipe(**made)


def is_possible(recipe: Recipe) -> bool:
    """Whether a drawn recipe still makes sense after one of its choices was made plain."""
    if recipe.dimension == 1 and (
        recipe.start in ("twins", "image")
        or recipe.mobility == "tensor"
        or recipe.cell_shape == "extruded"
    ):
        return False
    if recipe.equilibrium and recipe.fields == "no":
        return False
    if recipe.elastic and (recipe.fields == "no" or recipe.method != "fem"):
        return False
    if recipe.regions and recipe.shape != "plate":
        return False
    if (recipe.derivatives or recipe.laplacian != "no") and recipe.fields == "no":
        return False
    may_flow = recipe.has_room_for_a_flow
    if (recipe.spherical and recipe.shape != "interval") or (recipe.ramp and recipe.fields == "no"):
        return False
    has_no_wall_terms = recipe.wetting == recipe.flux == recipe.held == "no"
    return (recipe.flow == "no" or may_flow) and (recipe.has_walls or has_no_wall_terms)
