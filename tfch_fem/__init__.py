"""The time-fractional Cahn–Hilliard equation, by finite elements in Firedrake or by FFTs.

Names load on first use, so that nothing pays for Firedrake unless it needs it.
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

# Parallelism comes from MPI; BLAS threads would fight the ranks for cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")

__version__ = "0.1.0"

_EXPORTS = {
    "checkpoint": ["load_checkpoint", "save_checkpoint"],
    "errors": ["InputError", "RunError", "StepFailure"],
    "fem.caputo": ["Caputo"],
    "fem.meshes": ["load_mesh"],
    "fem.nodes": ["noise"],
    "fem.solver": ["FEMSolver"],
    "fem.stepper": ["FractionalStepper"],
    "model.equation": ["CahnHilliard"],
    "model.potentials": ["DoubleWell", "FloryHuggins", "SplitPotential"],
    "output.figures": ["animate", "plot_curves", "plot_snapshots"],
    "output.run": ["load_run"],
    "spectral.solver": ["SpectralSolver"],
    "stepping.controllers": ["AdaptiveSteps", "EnergySteps"],
    "stepping.grids": ["GivenSteps", "GradedSteps", "UniformSteps"],
    "stepping.loop": ["evolve"],
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
