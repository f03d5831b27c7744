"""A recipe as a case's tables.

Bare numbers are in natural units, in which an interface is about 2.8 wide, the phases are at ±1,
and the fastest mode of a uniform mixture has σ = 1/4.
"""

from dataclasses import dataclass, replace
from math import pi, sqrt
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from checks.cross import files
from checks.cross.energies import with_fields
from checks.cross.recipes import Recipe

Tables = dict[str, Any]

# Length, time and energy density. Noise is the same in units that differ by powers of 2.
UNITS = {
    "ordinary": (2.0**-4, 1.0, 1.0),
    "tiny": (2.0**-30, 2.0**-20, 2.0**26),
    "huge": (2.0**10, 2.0**30, 2.0**-16),
}
# The middle between the phases, half their gap, and −F″ there.
_POTENTIALS = {
    "default": (0.0, 1.0, 1.0),
    "double_well": (0.5, 0.2, 0.8),
    "flory_huggins": (0.0, 0.8286, 0.3),
    "sextic": (0.0, 1.0, 1.0),
    "logarithmic": (0.5, 0.3552, 1.0),
}
_SIDES = {"interval": [24], "rectangle": [24, 12], "brick": [12, 6, 6]}
_SPACINGS = {"interval": 1 / 2, "rectangle": 1.0, "brick": 1.0}
_RADII = {"disc": 8, "sphere": 4}
_DOSE = 0.1  # about what each supply adds to the mean
PULSES = ((0.1, 0.12), (0.4, 0.42), (0.7, 0.72))
"""Their starts and ends, as shares of the run."""
_EDGES = [row for on, off in PULSES for row in ((on, 0), (on, 10), (off, 10), (off, 0))]
_CYCLES = {
    "ramp": ({"file": "cycle.csv"}, [(0, 0), (1, 1), (9, 9)]),
    "pulses": ({"file": "cycle.csv", "column": "supply", "outside": "hold"}, _EDGES),
}
"""The sources as tables: their keys, and their rows in shares of the run and of the supply."""


@dataclass(frozen=True)
class Case:
    recipe: Recipe
    stretch: float = 1.0
    """Multiplies ε, for a twin that shows how sensitive the case is."""

    def with_choices(self, **choices: Any) -> "Case":
        return replace(self, recipe=replace(self.recipe, **choices))

    @property
    def length(self) -> float:
        return UNITS[self.recipe.units][0]

    @property
    def interface_width(self) -> float:
        return sqrt(8) * self.stretch * self.length

    @property
    def middle(self) -> float:
        return _POTENTIALS[self.recipe.potential][0]

    @property
    def half_gap(self) -> float:
        return _POTENTIALS[self.recipe.potential][1]

    @property
    def curvature(self) -> float:
        return _POTENTIALS[self.recipe.potential][2] * UNITS[self.recipe.units][2]

    @property
    def sides(self) -> list[float]:
        return [side * self.length for side in _SIDES[self.recipe.shape]]

    @property
    def steps(self) -> int:
        """Of a fixed grid."""
        return 100 if self.recipe.flow == "strong" else {"brief": 20}.get(self.recipe.span, 60)

    @property
    def end(self) -> float:
        """So many growth times: of the mixture, or of the difference between two drops."""
        count, sigma = {"brief": (3, 1 / 4), "longer": (12, 1 / 4), "ripening": (30, 1 / 1000)}[
            self.recipe.span
        ]
        return _rounded(count / sigma ** (1 / self.recipe.alpha)) * UNITS[self.recipe.units][1]

    @property
    def rate(self) -> float:
        """One that changes φ by about 1 over the run."""
        return self.end**-self.recipe.alpha

    @property
    def kernel(self) -> Tables:
        """The keys of a memory whose changes of kind come within the run."""
        memory, alpha = self.recipe.memory, self.recipe.alpha
        terms = [
            {"alpha": alpha, "weight": 0.7},
            {"alpha": 1, "weight": 0.1 * self.end * self.rate},
        ]
        keys: Tables = {"orders": terms} if memory in ("orders", "both") else {"alpha": alpha}
        return keys | ({"tempering": 2 / self.end} if memory in ("tempered", "both") else {})

    @property
    def supply(self) -> float:
        return _DOSE * self.half_gap * self.rate

    def tables(self) -> Tables:
        recipe = self.recipe
        tables = {
            "model": self._model(),
            "domain": self._domain()
            | {"refine": recipe.refine, "axisymmetric": recipe.axisymmetric},
            "space": {"method": recipe.method, "degree": recipe.degree},
            "initial": self._initial(),
            "time": self._time(),
            "output": self._output(),
        }
        if recipe.manufactured:
            wave = f"{self._wave('cos', 'x', 12)}*(0.2 + 0.3*(t/{self.end})^{recipe.alpha})"
            tables["model"]["manufactured"] = f"{self.middle} + {self.half_gap}*{wave}"
            for key in tables["model"].keys() & {"boundary_value", "boundary_potential"}:
                tables["model"][key] = dict.fromkeys(tables["model"][key], "exact")
            del tables["initial"]
        is_plain = recipe.is_box and not (
            recipe.is_driven or recipe.axisymmetric or recipe.spherical
        )
        if is_plain and recipe.start == "smooth" and recipe.seed % 2:
            tables["model"]["nuclei"] = {
                "count": 2,
                "radius": 3 * self.length,
                "width": 3 * self.length,
                "value": self.middle + 0.5 * self.half_gap,
                "between": [0, self.end / 2],
                "seed": recipe.seed,
            }
        if recipe.thermal:
            volume = self.length ** (recipe.dimension - (recipe.shape in ("sphere", "shell")))
            energy = 2.0**-36 * self.curvature * self.half_gap**2 * volume
            tables["thermal"] = {"energy": energy, "seed": recipe.seed}
        if recipe.spherical:
            tables["domain"]["spherical"] = True
        if recipe.stop:
            tables["time"] |= {"end": 2 * self.end, "stop": f"t >= {self.end} and max >= min"}
        if recipe.parameters and not isinstance(mobility := tables["model"]["mobility"], list):
            tables["parameters"] = {"half": 0.5, "twice": f"2*({mobility})"}
            tables["model"]["mobility"] = "half*twice"
        if recipe.tabulated and recipe.source in _CYCLES:
            tables["parameters"] = tables.get("parameters", {}) | {
                "cycle": _CYCLES[recipe.source][0]
            }
            tables["model"]["source"] = f"{self.supply}*cycle"
        if recipe.regions and not isinstance(mobility := tables["model"]["mobility"], list):
            by_region: Tables = {"m": {"1": mobility, "default": f"0.3*({mobility})"}}
            if recipe.wetting == "no":
                size = tables["model"][recipe.gradient_key]
                by_region["k"] = {"1": size, "2": 1.5 * size}
                tables["model"][recipe.gradient_key] = "k"
            tables["parameters"] = tables.get("parameters", {}) | by_region
            tables["model"]["mobility"] = "m"
        return tables if recipe.fields == "no" else with_fields(self, tables)

    def adapting_tables(self) -> Tables:
        tables, tolerance = self.tables(), self.recipe.mesh_tolerance
        tables["space"] |= {"adapt": True} | ({"tolerance": tolerance} if tolerance else {})
        if self.recipe.start != "array":  # whose values stand where the cells say
            tables["domain"] = {
                k: v for k, v in tables["domain"].items() if k not in ("cells", "h")
            }
        return tables

    def for_a_mesh_that_adapts(self) -> "Case":
        """Without noise, and with interfaces so thin that a band is not the whole domain."""
        recipe = self.recipe
        start = {"noisy": "smooth", "rough": "smooth", "sharp": "drop"}.get(
            recipe.start, recipe.start
        )
        case = self.with_choices(
            method="fem",
            cell_shape="simplex",
            degree=1 if recipe.is_bounded else min(recipe.degree, 2),
            refine=0,
            start=start,
            span="longer"
            if start in ("drop", "twins") and recipe.stepping == "adaptive"
            else "brief",
        )
        return replace(case, stretch=1.0 if recipe.shape == "brick" else 0.6)

    @property
    def wall_area(self) -> float:
        """Of the side of a box that has the flux."""
        recipe, sides = self.recipe, self.sides
        if recipe.periodic != "no":
            return float(np.prod(sides[:-1]))
        turning = 4 * pi * sides[0] ** 2 if recipe.spherical else 2 * pi * sides[0]
        return float(np.prod(sides[1:])) * (
            turning if recipe.spherical or recipe.axisymmetric else 1
        )

    def write(self, folder: Path, tables: Tables | None = None) -> Path:
        """The case file, with the files that it names."""
        tables = tables or self.tables()
        folder.mkdir(parents=True, exist_ok=True)
        phi = tables["fields"]["phi"] if "fields" in tables else tables
        for table in (tables["domain"], phi.get("initial", {})):
            if name := table.get("file"):
                files.write(folder / name, self.recipe)
        if "cycle" in tables.get("parameters", {}):
            rows = (f"{t * self.end!r},{value}\n" for t, value in _CYCLES[self.recipe.source][1])
            (folder / "cycle.csv").write_text("time,supply\n" + "".join(rows))
        (path := folder / "case.toml").write_text(tomli_w.dumps(tables))
        return path

    def _domain(self) -> Tables:
        recipe = self.recipe
        coarsening = recipe.degree * 2**recipe.refine
        if recipe.shape in _RADII:
            radius, h = _RADII[recipe.shape], min(1.2 * coarsening, 4)
            return {
                "shape": recipe.shape,
                "radius": radius * self.length,
                "h": h * self.length,
                "boundary": "neumann",
            }
        if not recipe.is_box:
            is_surface = recipe.shape == "shell"
            name = "shell.stl" if is_surface else "plate.vtu"
            return {"file": name, "scale": self.length, "surface": is_surface}
        spacing = _SPACINGS[recipe.shape] * coarsening
        wraps = [recipe.periodic != "no"] + [recipe.periodic == "all"] * (recipe.dimension - 1)
        return {
            "shape": "box",
            "size": self.sides,
            "cells": [max(round(side / spacing), 3) for side in _SIDES[recipe.shape]],
            "boundary": ["periodic" if axis_wraps else "neumann" for axis_wraps in wraps],
            "cell_shape": recipe.cell_shape,
        }

    def _model(self) -> Tables:
        recipe = self.recipe
        epsilon = self.stretch * self.length * sqrt(self.curvature)
        model = {
            **self.kernel,
            recipe.gradient_key: epsilon if recipe.gradient_key == "epsilon" else epsilon**2,
            "mobility": self._mobility(),
            "potential": self._potential(),
            "source": self._source(),
            "reaction": f"-{self.rate}*(phi - {self.middle})" if recipe.reaction else None,
            "velocity": self._velocity(),
        }
        wall = "right" if recipe.is_box else "wall" if recipe.shape == "disc" else "on_boundary"
        if recipe.is_box and recipe.periodic != "no":
            wall = "top"
        if recipe.wetting != "no":
            everywhere = recipe.wetting == "all" and recipe.cell_shape != "extruded"
            model["contact_angles"] = ({"on_boundary": 110} if everywhere else {}) | {wall: 70}
        if recipe.flux != "no":
            model["boundary_flux"] = {wall: self._flux()}
        if recipe.held == "value":
            model["boundary_value"] = {wall: f"{self.middle} + {self.half_gap / 2}*t/{self.end}"}
        if recipe.held == "potential":
            model["boundary_potential"] = {wall: 0.05 * self.curvature * self.half_gap}
        return {key: value for key, value in model.items() if value is not None}

    def _flux(self) -> str | Tables:
        kind, u, flux = self.recipe.flux, self.scaled_phi, self.supply * self.length
        mu = "mu" if self.recipe.fields == "no" else "mu_phi"
        drive = f"{mu}/{self.curvature * self.half_gap}"
        if kind == "total":
            return {"flux": f"2 + tanh({u})", "total": flux * self.wall_area}
        if kind == "adjusted":
            return {
                "flux": f"{flux}*sinh(v - {drive})",
                "total": flux * self.wall_area,
                "adjust": "v",
            }
        return (
            f"{flux}"
            + {"constant": "", "of phi": f"*(1 - {u}^2)", "of mu": f"*(1 - {drive})"}[kind]
        )

    @property
    def scaled_phi(self) -> str:
        return f"((phi - {self.middle})/{self.half_gap})"

    def _potential(self) -> Tables | None:
        kind, energy = self.recipe.potential, UNITS[self.recipe.units][2]
        if kind == "default":
            return None if energy == 1 else {"barrier": energy / 4}
        if kind == "double_well":
            return {"kind": kind, "low": 0.3, "high": 0.7, "barrier": 5 * energy}
        if kind == "flory_huggins":
            return {"kind": kind, "theta": 0.7 * energy, "theta_c": energy}
        if kind == "sextic":
            parts = {"convex": f"{energy}*phi^6/6", "concave": f"-{energy}*phi^2/2"}
            return {"kind": "custom", **parts, "phases": [-1, 1]}
        convex = f"{energy}*(phi*log(phi) + (1 - phi)*log(1 - phi))"
        parts = {"convex": convex, "concave": f"{2.5 * energy}*phi*(1 - phi)"}
        return {"kind": "custom", **parts, "bounds": [0, 1], "phases": [0.144794, 0.855206]}

    def _mobility(self) -> Any:
        recipe, u = self.recipe, self.scaled_phi
        size = self.length**2 / self.curvature / UNITS[recipe.units][1] ** recipe.alpha
        size *= 1e-3 if recipe.flow == "strong" else 1
        return {
            "constant": size,
            "of place": f"{size}*(1 + 0.5*{self._wave('cos', 'x', 24)})",
            "of phi": f"{size}*(1 - 0.5*tanh({u}^2))",
            "degenerate": f"{size}*(1 - {u}^2)",
            "tensor": [[size, 0.2 * size], [0.2 * size, 0.5 * size]],
        }[recipe.mobility]

    def _source(self) -> str | None:
        share, ((on, off), (next_on, _)) = f"t/{self.end}", PULSES[:2]
        pulses = f"(mod({share} + {next_on - 2 * on:.3g}, {next_on - on:.3g}) < {off - on:.3g})"
        return {
            "no": None,
            "constant": f"{self.supply}",
            "ramp": f"{self.supply}*{share}",
            "pulses": f"{10 * self.supply}*{pulses}*({share} < 0.9)",
        }[self.recipe.source]

    def _velocity(self) -> list[str] | None:
        """It crosses no wall. A strong one has a Courant number of about 2/3 on a fixed grid."""
        recipe = self.recipe
        if recipe.flow == "no":
            return None
        speed = 3 * self.length * self.rate
        if recipe.flow == "strong":
            # Error control needs no long run to show its choice of order, nor does a solid.
            steps = 20 if recipe.stepping == "adaptive" or recipe.dimension == 3 else self.steps
            spacing = _SPACINGS.get(recipe.shape, 1) * self.length
            speed = 2 / 3 * spacing * steps**recipe.alpha * self.rate
        if recipe.periodic != "no":
            along = [f"{speed}"]
        elif recipe.is_box:
            along = [
                f"{speed}*{self._wave('sin', 'x', 24)}*{self._wave('cos', 'y', 24)}",
                f"-{speed}*{self._wave('cos', 'x', 24)}*{self._wave('sin', 'y', 24)}",
            ]
        else:
            along = [f"-{speed / 8 / self.length}*y", f"{speed / 8 / self.length}*x"]
        return (along + ["0"] * 2)[: recipe.dimension]

    def _wave(self, function: str, axis: str, wavelength: float) -> str:
        return f"{function}({2 * pi / (wavelength * self.length)}*{axis})"

    def _initial(self) -> Tables:
        recipe, axes = self.recipe, "xyz"[: self.recipe.dimension]
        across = "".join(f"*{self._wave('cos', a, 12 if a == 'y' else 6)}" for a in axes[1:])
        longest = _SIDES.get(recipe.shape, [24])[0]
        waves = (
            f"(0.6*{self._wave('cos', 'x', 12)} + 0.4*{self._wave('sin', 'x', longest)}{across})"
        )
        x, y = (f"{axis}/{self.length}" for axis in "xy")
        centre = [side / 2 for side in _SIDES[recipe.shape]] if recipe.is_box else [2, 2, 2]
        squares = [f"({a}/{self.length} - {c})^2" for a, c in zip(axes[:2], centre, strict=False)]
        distance = f"sqrt({' + '.join(squares)})"
        drops = (
            f"tanh((9.00001 - hypot({x}, {y}))/sqrt(2)) + tanh((9 - hypot({x} - 24, {y}))/sqrt(2))"
        )
        shape, noise = {
            "smooth": (f"0.1 + 0.4*{waves}", 0),
            "noisy": (f"0.1 + 0.05*{waves}", 0.05),
            "rough": (f"0.1*{waves} + 0.3*random", 0),
            "sharp": (f"where({distance} < 4.4, 0.8, -0.8)", 0),
            "drop": (f"tanh((4.4 - {distance})/sqrt(2))", 0),
            "unstable": (f"0.1 + 1e-4*{waves}", 0),
            "stable": (f"-0.95 + 1e-4*{waves}", 0),
            "twins": (f"1 + {drops}", 0),
            "image": (None, 0),
            "array": ("0.5*data", 0),
        }[recipe.start]
        if recipe.span == "ripening" and recipe.start != "twins":
            noise = noise or 1e-3  # a mode that symmetry excludes would grow from rounding errors
        kind = "correlated" if recipe.start == "noisy" and recipe.seed % 2 else recipe.start
        if shape is None:
            return {"file": "picture.png", "channel": 2, "grey_levels": [0, 250]}
        return {
            "expression": f"{self.middle} + {self.half_gap}*({shape})",
            "noise": noise * self.half_gap,
            "seed": recipe.seed,
        } | {
            "array": {"file": "array.npy"},
            "correlated": {"correlation_length": 3 * self.length},
        }.get(kind, {})

    def _time(self) -> Tables:
        recipe, end, steps = self.recipe, self.end, self.steps
        uneven = np.cumsum(np.random.default_rng(recipe.seed).uniform(0.6, 1, steps))
        energy = self.curvature * self.half_gap**2 * (8 * self.length) ** recipe.dimension
        energy *= self.length ** (
            recipe.axisymmetric + 2 * recipe.spherical - (recipe.shape in ("sphere", "shell"))
        )
        usual, tuned = {
            "adaptive": ({"tolerance": 3e-3}, {"dt_max": end / 3, "max_ratio": 1.5}),
            "uniform": ({"dt": end / steps}, {}),
            "graded": ({"steps": 2 * steps}, {"grading": 3}),
            "points": ({"points": (uneven / uneven[-1] * end).tolist()}, {}),
            "energy": (
                {
                    "dt_min": end / steps / 4,
                    "dt_max": end / steps,
                    "beta": (30 * end / energy) ** 2,
                    "warmup_steps": 5,
                },
                {"max_ratio": 1.5},
            ),
        }[recipe.stepping]
        table = {"end": end, "stepping": recipe.stepping, "history": recipe.history}
        table |= {"scheme": recipe.scheme, "extrapolation": recipe.extrapolation}
        table |= {"max_order": recipe.max_order} if recipe.max_order else {}
        return table | usual | (tuned if recipe.tuned_steps else {})

    def _output(self) -> Tables:
        recipe = self.recipe
        if not recipe.more_output:
            return {}
        is_plain = recipe.potential in ("default", "double_well", "flory_huggins")
        is_plain &= recipe.mobility == "constant" and recipe.fields == "no" and not recipe.is_driven
        return {
            "times": [0.37 * self.end],
            "every": 50,
            "checkpoint_interval": 1.0,
            "modified_energy": is_plain and recipe.scheme == "l1plus" and recipe.span == "brief",
        } | ({"columns": self._columns()} if recipe.seed % 2 else {})  # a release refuses them

    def _columns(self) -> Tables:
        kinds = "integral", "mean", "norm", "min", "max"
        columns = {f"own_{kind}": {kind: "phi"} for kind in kinds}
        if self.recipe.shape != "rectangle":
            return columns
        if self.recipe.periodic == "no":
            columns["own_min"]["over"] = "right"
        corner = [side * self.length for side in _SIDES["rectangle"]]
        probe, front = {"value": "phi", "at": corner}, {"root": "phi", "along": [[0, 0], corner]}
        return columns | {"probe": probe, "front": front}


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")
