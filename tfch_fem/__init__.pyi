# The public names. __init__.py loads each of them from its place here when it is first used.
from tfch_fem.errors import (
    InputError as InputError,
    RunError as RunError,
    StepFailure as StepFailure,
)
from tfch_fem.fem.domain.distribution import load_mesh as load_mesh
from tfch_fem.fem.domain.noise import noise as noise
from tfch_fem.fem.domain.regions import by_region as by_region
from tfch_fem.fem.plugin.caputo import Caputo as Caputo
from tfch_fem.fem.plugin.stepper import FractionalStepper as FractionalStepper
from tfch_fem.fem.solver import FEMSolver as FEMSolver
from tfch_fem.io.data.time_tables import load_table as load_table
from tfch_fem.io.results.run import Run as Run, load_run as load_run
from tfch_fem.model.columns import Column as Column
from tfch_fem.model.elasticity.arguments import Elasticity as Elasticity
from tfch_fem.model.equation import CahnHilliard as CahnHilliard
from tfch_fem.model.fields import Field as Field, PhaseFields as PhaseFields
from tfch_fem.model.formulas.tables import TimeTable as TimeTable
from tfch_fem.model.nuclei import Nuclei as Nuclei
from tfch_fem.model.potentials import (
    DoubleWell as DoubleWell,
    FloryHuggins as FloryHuggins,
    SplitPotential as SplitPotential,
)
from tfch_fem.model.terms.driving import TotalFlux as TotalFlux
from tfch_fem.model.thermal import Thermal as Thermal
from tfch_fem.plots.animation import animate as animate
from tfch_fem.plots.curves import plot_curves as plot_curves
from tfch_fem.plots.profiles import plot_profiles as plot_profiles
from tfch_fem.plots.snapshots import plot_snapshots as plot_snapshots
from tfch_fem.spectral.solver import SpectralSolver as SpectralSolver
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
from tfch_fem.time.stepping.adaptive import AdaptiveSteps as AdaptiveSteps
from tfch_fem.time.stepping.energy_rule import EnergySteps as EnergySteps
from tfch_fem.time.stepping.grids import (
    GivenSteps as GivenSteps,
    GradedSteps as GradedSteps,
    UniformSteps as UniformSteps,
)
from tfch_fem.time.stepping.loop import evolve as evolve
from tfch_fem.versions import __version__ as __version__
