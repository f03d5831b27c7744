"""A linear system as a user's own form. `python stepper.py form.json` repeats a run.

The file holds the coefficients of linear_systems.py. The steady state is `offset` plus `amplitude`
times a cosine, which the source `upkeep` maintains, and the disturbance starts at `seed`. The first
field may get a `source` or an `inflow`, in `pulses`, or a `dose` at one `moment`.
"""

import json
import math
import sys
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint

import tfch_fem as tf


def solve(path: Path) -> dict[str, Any]:
    """Return the number of steps, and the fields' values and masses at the end."""
    numbers = json.loads(path.read_text())
    if not numbers.get("is_taped"):
        return _solve(numbers)
    import firedrake.adjoint  # noqa: F401, since importing it is what makes Firedrake's calls tape

    with pyadjoint.set_working_tape():
        pyadjoint.continue_annotation()
        try:
            return _solve(numbers)
        finally:
            pyadjoint.pause_annotation()


def _solve(numbers: dict[str, Any]) -> dict[str, Any]:
    mesh = fd.IntervalMesh(numbers["cells"], numbers["length"])
    V, R = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "R", 0)
    (x,), w, t = fd.SpatialCoordinate(mesh), fd.Function(V * V), fd.Constant(0.0)
    offset, amplitude, upkeep, seed, diffusion, reactions, exchange = (
        fd.Constant(numbers[name])
        for name in ("offset", "amplitude", "upkeep", "seed", "diffusion", "reactions", "exchange")
    )
    wave = math.pi / numbers["length"]
    disturbed, steady = (fd.cos(fd.Constant((numbers["mode"] + j) * wave) * x) for j in (0, 1))
    with pyadjoint.stop_annotating():
        for i in range(2):
            w.sub(i).interpolate(offset[i] + amplitude[i] * steady + seed[i] * disturbed)

    is_taped = numbers.get("is_taped", False)
    source = fd.Function(R, val=0.0 if is_taped else numbers.get("source", 0.0))
    inflow, load, update = fd.Constant(numbers.get("inflow", 0.0)), fd.Constant(0.0), None
    shape, period, duty = numbers.get("pulses", ("steady", 1.0, 1.0))
    if shape == "wave":
        load = 1 - fd.cos(fd.Constant(2 * math.pi / period) * t)
    elif shape == "steady":
        load.assign(1.0)
    else:

        def update(time: float) -> None:
            distance = (time % period / period - 0.5) / duty
            if shape == "bells":
                load.assign(math.exp(-math.pi * distance**2) / duty)
            else:
                load.assign(1 / duty if abs(distance) < 0.5 else 0.0)

    u, v = fd.split(w), fd.TestFunctions(V * V)
    away = fd.as_vector(u) - offset
    inside, at_ends = -source * load * v[0], -inflow * load * v[0]
    for i, order in enumerate(numbers["orders"]):
        inside += (tf.Caputo(u[i], order) - (reactions * away)[i] - upkeep[i] * steady) * v[i]
        inside += diffusion[i] * u[i].dx(0) * v[i].dx(0)
        at_ends -= (exchange * (away - amplitude * steady))[i] * v[i]
    form = inside * fd.dx + at_ends * fd.ds
    stepper = tf.FractionalStepper(form, w, t=t, update=update, scheme=numbers["scheme"])

    if "dose" in numbers:
        list(tf.evolve(stepper, tf.AdaptiveSteps(numbers["moment"])))
        dosed = w.copy(deepcopy=True)
        dosed.sub(0).dat.data[:] += numbers["dose"]
        stepper.set_field(dosed)
    list(tf.evolve(stepper, tf.AdaptiveSteps(numbers["end"])))

    masses = [fd.assemble(each * fd.dx) for each in u]
    if is_taped:
        # The equation is linear, so the gradient at no source gives the mass at any source.
        mass = pyadjoint.ReducedFunctional(masses[0], pyadjoint.Control(source))
        slope = mass.derivative().dat.data_ro[0]
        masses[0] = masses[0] + slope * numbers["source"]
    return {
        "steps": stepper.steps,
        "x": np.array(mesh.coordinates.dat.data_ro),
        "values": [np.array(each.dat.data_ro) for each in w.subfunctions],
        "masses": [float(mass) for mass in masses],
    }


if __name__ == "__main__":
    figures = solve(Path(sys.argv[1]))
    print(f"After {figures['steps']} steps, the masses are {figures['masses']}.")
