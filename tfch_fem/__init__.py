"""The time-fractional Cahn–Hilliard equation, by finite elements in Firedrake or by FFTs.

Names load on first use, so that nothing pays for Firedrake unless it needs it.
"""

import os
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tfch_fem.errors import (
        InputError as InputError,
        RunError as RunError,
        StepFailure as StepFailure,
    )
    from tfch_fem.fem.domain.distribution import load_mesh as load_mesh
    from tfch_fem.fem.domain.nodes import noise as noise
    from tfch_fem.fem.plugin.caputo import Caputo as Caputo
    from tfch_fem.fem.plugin.stepper import FractionalStepper as FractionalStepper
    from tfch_fem.fem.solver import FEMSolver as FEMSolver
    from tfch_fem.model.equation import CahnHilliard as CahnHilliard
    from tfch_fem.model.potentials import (
        DoubleWell as DoubleWell,
        FloryHuggins as FloryHuggins,
        SplitPotential as SplitPotential,
    )
    from tfch_fem.plots.figures import (
        animate as animate,
        plot_curves as plot_curves,
        plot_snapshots as plot_snapshots,
    )
    from tfch_fem.results.run import Run as Run, load_run as load_run
    from tfch_fem.spectral.solver import SpectralSolver as SpectralSolver
    from tfch_fem.stepping.adaptive import AdaptiveSteps as AdaptiveSteps
    from tfch_fem.stepping.energy_rule import EnergySteps as EnergySteps
    from tfch_fem.stepping.grids import (
        GivenSteps as GivenSteps,
        GradedSteps as GradedSteps,
        UniformSteps as UniformSteps,
    )
    from tfch_fem.stepping.loop import evolve as evolve
    from tfch_fem.studies.alpha.fitting import alpha as alpha
    from tfch_fem.studies.checkpoints import (
        load_checkpoint as load_checkpoint,
        save_checkpoint as save_checkpoint,
    )
    from tfch_fem.studies.comparison import compare as compare
    from tfch_fem.studies.convergence import converge as converge
    from tfch_fem.studies.fits.fitting import fit as fit
    from tfch_fem.studies.measuring import measure as measure
    from tfch_fem.studies.recording import record as record
    from tfch_fem.studies.resuming import resume_run as resume_run
    from tfch_fem.studies.running import run_case as run_case
    from tfch_fem.studies.sweeps.sweeping import sweep as sweep

# Parallelism comes from MPI; BLAS threads would fight the ranks for cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# Scotch's threads race, so that its partitions, and with them the last digits, would not repeat.
os.environ.setdefault("SCOTCH_PTHREAD_NUMBER", "1")

__version__ = "0.3.0"

_EXPORTS = {
    "errors": ["InputError", "RunError", "StepFailure"],
    "fem.plugin.caputo": ["Caputo"],
    "fem.domain.distribution": ["load_mesh"],
    "fem.domain.nodes": ["noise"],
    "fem.solver": ["FEMSolver"],
    "fem.plugin.stepper": ["FractionalStepper"],
    "model.equation": ["CahnHilliard"],
    "model.potentials": ["DoubleWell", "FloryHuggins", "SplitPotential"],
    "plots.figures": ["animate", "plot_curves", "plot_snapshots"],
    "results.run": ["Run", "load_run"],
    "spectral.solver": ["SpectralSolver"],
    "stepping.adaptive": ["AdaptiveSteps"],
    "stepping.energy_rule": ["EnergySteps"],
    "stepping.grids": ["GivenSteps", "GradedSteps", "UniformSteps"],
    "stepping.loop": ["evolve"],
    "studies.alpha.fitting": ["alpha"],
    "studies.checkpoints": ["load_checkpoint", "save_checkpoint"],
    "studies.comparison": ["compare"],
    "studies.convergence": ["converge"],
    "studies.fits.fitting": ["fit"],
    "studies.measuring": ["measure"],
    "studies.sweeps.sweeping": ["sweep"],
    "studies.recording": ["record"],
    "studies.resuming": ["resume_run"],
    "studies.running": ["run_case"],
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if _HOMES[name].startswith("fem.") and not find_spec("firedrake"):
        raise ImportError(f"{name} needs Firedrake: `tfch setup` builds an environment with it")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
