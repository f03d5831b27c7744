"""A case of one field, written as a free energy, and perhaps joined by a second field."""

from math import cos, pi, radians
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from checks.cross.cases import Case

Tables = dict[str, Any]


def with_fields(case: "Case", tables: Tables) -> Tables:
    """The second field starts uniform, and is drawn towards the first."""
    recipe, field = case.recipe, dict(tables["model"], initial=tables.get("initial"))
    energy, field["bounds"] = _density(field.pop("potential", {}))
    field["phases"] = [case.middle - case.half_gap, case.middle + case.half_gap]
    model, barrier = {"free_energy": energy}, case.curvature * case.half_gap**2
    parameters = tables.get("parameters", {}) | {"u": case.scaled_phi}
    tension = 0.94 * barrier * case.length
    if angles := field.pop("contact_angles", None):
        model["wall_energy"] = {
            wall: f"{tension * cos(radians(angle))}*(u^3 - 3*u)/4" for wall, angle in angles.items()
        }
    if recipe.ramp:
        model["free_energy"] += f" + {barrier / 4}*(1 - t/{case.end})*u^2"
    kappa = field.get("kappa") or f"({field['epsilon']})^2"
    if recipe.derivatives:
        square = " + ".join(f"dd{axis}(phi)^2" for axis in "xyz"[: recipe.dimension])
        model["free_energy"] += f" + ({kappa})/8*tanh({case.scaled_phi})^2*({square})"
    if recipe.laplacian != "no":
        factor = "" if recipe.laplacian == "constant" else f"*(1 + tanh({case.scaled_phi})/2)"
        model["free_energy"] += f" + ({kappa})*{case.length**2 / 8}{factor}*laplacian(phi)^2"
    fields = {"phi": {key: value for key, value in field.items() if value is not None}}
    if recipe.fields != "one":
        model["free_energy"] += f" + {barrier / 8}*(eta - u)^2"
        fields["eta"] = _second_field(case, barrier)
    if recipe.equilibrium:
        model["free_energy"] += f" + {barrier / 5}*{case.scaled_phi}*psi"
        fields["psi"] = {"equilibrium": True, "kappa": -2 * barrier * case.length**2}
        if angles:
            fields["psi"]["boundary_value"] = dict.fromkeys(angles, 0)
    if recipe.heat:
        fields["heat"] = _heat(case)
    if not (angles or recipe.ramp or recipe.fields != "one"):
        del parameters["u"]
    others = {name: table for name, table in tables.items() if name not in ("model", "initial")}
    others |= {"elasticity": _elasticity(case, barrier)} if recipe.elastic else {}
    return others | {"model": model, "fields": fields, "parameters": parameters}


def _heat(case: "Case") -> Tables:
    """A field without a mobility, which diffuses and gains the first field's rate."""
    diffusivity, axes = 16 * case.length**2 * case.rate, "xyz"[: case.recipe.dimension]
    flux = [f"-{diffusivity}*dd{axis}(heat)" for axis in axes]
    table = {"alpha": case.recipe.alpha, "mobility": 0, "initial": "0"}
    return table | {"flux": flux, "source": f"rate(phi)/{case.half_gap}"}


def _elasticity(case: "Case", barrier: float) -> Tables:
    """Its misfit takes up about a tenth of the well's curvature."""
    recipe, u = case.recipe, case.scaled_phi
    stiffness = {"young": f"{8 * barrier}*(1 + tanh({u})/5)", "poisson": 0.3}
    table: Tables = {"stiffness": stiffness, "misfit": f"0.1*{u}"}
    if recipe.manufactured:
        wave = f"{case.length / 10}*sin({pi / 6 / case.length}*x)"
        return table | {"manufactured": [wave, 0, 0][: recipe.dimension]}
    if recipe.periodic != "no":
        return table | ({"mean_strain": 0.02} if recipe.seed % 2 else {"mean_stress": barrier / 5})
    if recipe.is_box:
        table["displacement"] = {"right": 0}
    return table | (
        {"traction": {"top": {"y": barrier / 20}}} if recipe.shape == "rectangle" else {}
    )


def _density(potential: Tables) -> tuple[str, list[float] | None]:
    if potential.get("kind") == "custom":
        return f"{potential['convex']} + {potential['concave']}", potential.get("bounds")
    if potential.get("kind") == "flory_huggins":
        entropy = "(1 + phi)*log(1 + phi) + (1 - phi)*log(1 - phi)"
        return f"{potential['theta']}/2*({entropy}) - {potential['theta_c']}/2*phi^2", None
    low, high = potential.get("low", -1), potential.get("high", 1)
    return f"{potential.get('barrier', 0.25)}*((phi - {low})*({high} - phi))^2", None


def _second_field(case: "Case", barrier: float) -> Tables:
    """Its order is another one, and it moves about as far as the first does over the run."""
    alpha, kappa = {1.0: 0.6, 0.9: 1.0}.get(case.recipe.alpha, 0.9), barrier * case.length**2 / 2
    mobility = 12 * case.end**-alpha / barrier
    table: Tables = {"alpha": alpha, "kappa": kappa, "initial": "0"}
    if case.recipe.fields == "relaxing":
        slowing = "" if case.recipe.mobility == "constant" else "*(1 + tanh(u)/2)"
        return table | {"conserved": False, "mobility": f"{mobility}{slowing}"}
    return table | {
        "kappa": {"eta": kappa, "phi": 0.4 * kappa / case.half_gap},
        "mobility": mobility * 4 * case.length**2,
    }
