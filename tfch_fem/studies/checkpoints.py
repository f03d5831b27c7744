"""Saves a solver to a checkpoint, and rebuilds it from one."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from inspect import signature
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError, blame
from tfch_fem.io.results import checkpoint
from tfch_fem.io.results.upgrades import Metadata
from tfch_fem.mesh.symmetry import symmetry_in, symmetry_options
from tfch_fem.model.kernels import described
from tfch_fem.model.records import Model, recorded_model, system_of
from tfch_fem.model.system import System
from tfch_fem.parallel import SERIAL, Communicator, world
from tfch_fem.support.hdf5 import open_hdf5
from tfch_fem.support.interrupts import uninterrupted
from tfch_fem.support.text import nearest
from tfch_fem.support.workers.placement import require_firedrake
from tfch_fem.time.fractional.history import HistoryKind
from tfch_fem.time.integration.state import ROWS, State
from tfch_fem.time.schemes.choice import SchemeName
from tfch_fem.time.schemes.scheme import Extrapolation
from tfch_fem.time.solvers.interface import Solver
from tfch_fem.time.solvers.phase_field import PhaseFieldSolver

_Opened = tuple[Callable[..., PhaseFieldSolver], State]
"""A function that builds the solver from its options, and the state that it resumes from."""
_FIXED_BY_THE_FILE = {"axisymmetric", "spherical", "adapt", "tolerance", "degree"}


def save_checkpoint(solver: Solver, path: str | PathLike[str]) -> None:
    """Write a solver with its mesh and history. An older file survives any failure.

    Args:
        solver: an `FEMSolver`, `SpectralSolver` or `FractionalStepper`.
        path: the HDF5 file.
    """
    require_solver(solver)
    with uninterrupted(solver.comm):
        checkpoint.write_checkpoint(solver, Path(path), case=None)


def load_checkpoint(
    path: str | PathLike[str],
    *,
    model: Model | None = None,
    scheme: SchemeName | None = None,
    max_order: int | None = None,
    extrapolation: Extrapolation | None = None,
    history: HistoryKind | None = None,
    comm: Communicator | None = None,
    mesh: Any = None,
    stepper: Solver | None = None,
    **solver_options: Any,
) -> Any:
    """Return the solver that a checkpoint holds, on any number of ranks.

    Args:
        path: a file from `save_checkpoint`, or a run's checkpoint.h5.
        model: needed if the saved one held Python functions or UFL, which a file cannot keep.
        scheme, max_order, extrapolation, history: as for the solver; by default, the saved ones.
        comm: the ranks that share the mesh; by default, all.
        mesh: your own copy of the saved mesh, for the solver to be on. By default it is the one
            that the model's UFL is on, if any.
        stepper: for a file of a `FractionalStepper`, a new one with the same form. It is filled
            and returned, and takes the place of all the other arguments.
        solver_options: passed on to the solver, such as `solver_parameters`.
    """
    path = Path(path)
    metadata = checkpoint.read_metadata(path)
    options: dict[str, Any] = {"scheme": scheme, "max_order": max_order, "history": history}
    options["extrapolation"] = extrapolation
    given = {key: value for key, value in options.items() if value is not None}
    if stepper is not None or "stepper" in metadata:
        others = solver_options | given | {"model": model, "comm": comm, "mesh": mesh}
        with blame(path):
            return _fill_stepper(stepper, path, metadata, others)
    solver_options |= _saved_options(metadata["state"], scheme) | given
    with ExitStack() as files:
        with blame(path):
            model = model or _stored_model(metadata)
            _require_the_same_fields(system_of(model), metadata)
            if "grid" in metadata:
                build, state = _open_spectral(files, path, metadata, model, mesh)
            else:
                build, state = _open_finite_elements(files, path, metadata, model, mesh, comm)
        known = set(signature(build).parameters) - _FIXED_BY_THE_FILE
        for key in sorted(solver_options.keys() - known):
            raise InputError(f"load_checkpoint has no argument '{key}'. {nearest(key, known)}")
        solver = build(**solver_options)  # if this fails, it is not the file's fault
        with blame(path):
            solver.integrator.restore(state)
            _require_energy(solver, metadata)
    return solver


def require_solver(solver: object) -> None:
    if not isinstance(solver, Solver):
        raise InputError(
            "solver must be an FEMSolver, a SpectralSolver or a FractionalStepper, "
            f"not a {type(solver).__name__}"
        )


def _saved_options(numbers: dict[str, Any], scheme: SchemeName | None) -> dict[str, Any]:
    """Return the saved solver's arguments, without its scheme's if another scheme is asked for."""
    keys = ("scheme", "max_order", "extrapolation") if scheme in (None, numbers["scheme"]) else ()
    return {"history": numbers["history_kind"]} | {k: numbers[k] for k in keys if k in numbers}


def _require_the_same_fields(system: System, metadata: Metadata) -> None:
    if system.names != (names := metadata["state"]["field_names"]):
        raise InputError(
            f"it holds the fields {names}, and the model {system.names}: give the same"
        )
    if not system.kernels.match(records := metadata["alpha"]):
        raise InputError(f"its history is for {described(records)}, which cannot change")


def _fields_in(state: State, model: Model, shaped: Callable[[Array], Any]) -> dict[str, Any]:
    names = system_of(model).names
    return dict(zip(names, map(shaped, np.split(state.rows["field"][0], len(names))), strict=True))


def _require_energy(solver: PhaseFieldSolver, metadata: Metadata) -> None:
    saved, discretisation = metadata["energy"], solver.discretisation
    may_be_lumped = metadata.get("predates_lumping") and discretisation.confinement
    if may_be_lumped and discretisation.crossing(0).degree == 1:
        return  # the saved energy is by another quadrature rule, so it cannot be compared
    if not abs(solver.energy() - saved) <= 1e-9 * (abs(saved) + solver.problem.energy_scale):
        raise InputError("the model given has another energy than the saved one: give the same")


def _fill_stepper(stepper: Any, path: Path, metadata: Metadata, others: dict[str, Any]) -> Any:
    """Restore a checkpoint into the user's new `FractionalStepper`, and return that."""
    if "stepper" not in metadata:
        raise InputError(
            "it holds a Cahn–Hilliard solver, which it makes again: leave out stepper="
        )
    if not hasattr(stepper, "u"):
        raise InputError(
            "it holds a FractionalStepper, whose form a file cannot keep: make the stepper again, "
            "and pass it as stepper="
        )
    for name in (name for name, value in others.items() if value is not None):
        raise InputError(f"a stepper has its own settings: leave out {name}=")
    if stepper.steps:
        raise InputError("the stepper has taken steps already: give a new one")
    with checkpoint.explained(path):
        read = stepper.storage.reader(path, metadata["stepper"])
    state = checkpoint.stored_state(path, metadata, read, stepper.comm)
    # All is read and checked first, so that a bad file leaves the user's Function alone.
    rows = {name: list(group) for name, group in state.rows.items()}
    with uninterrupted(stepper.comm):
        stepper.integrator.restore(replace(state, rows=rows).mapped(stepper.storage.from_points))
    return stepper


def _open_spectral(
    files: ExitStack, path: Path, metadata: Metadata, model: Model, mesh: Any
) -> _Opened:
    from tfch_fem.spectral.solver import SpectralSolver

    if mesh is not None:
        raise InputError("it holds a spectral solver, which has no mesh: leave out mesh=")
    with checkpoint.explained(path):
        dataset = files.enter_context(open_hdf5(path))[ROWS]
    state = checkpoint.stored_state(path, metadata, dataset.__getitem__, SERIAL)
    grid = metadata["grid"]
    fields = _fields_in(state, model, lambda values: values.reshape(grid["shape"]))
    return partial(SpectralSolver, model, fields, grid["size"], grid["boundary"]), state


def _open_finite_elements(
    files: ExitStack,
    path: Path,
    metadata: Metadata,
    model: Model,
    mesh: Any,
    comm: Communicator | None,
) -> _Opened:
    require_firedrake()
    from tfch_fem.fem.adapting.storage import attach_stored_plan
    from tfch_fem.fem.domain.mesh_checkpoint import stored_rows
    from tfch_fem.fem.domain.nodes import function_of
    from tfch_fem.fem.domain.transfer import moved_to
    from tfch_fem.fem.model_checks import mesh_of_coefficients
    from tfch_fem.fem.solver import FEMSolver

    comm = comm or (world() if mesh is None else mesh.comm)
    with checkpoint.explained(path):
        space, read = files.enter_context(stored_rows(path, metadata["fem"], comm))
    state = checkpoint.stored_state(path, metadata, read, comm)
    fields = _fields_in(state, model, partial(function_of, space))
    options: dict[str, Any] = dict(symmetry_options(symmetry_in(metadata["fem"])))
    if fineness := metadata["fem"].get("adapt"):
        if mesh is not None:
            raise InputError("its mesh adapts, so no other can be a copy of it: leave out mesh=")
        with checkpoint.explained(path):
            attach_stored_plan(space.mesh(), path, metadata["fem"])
        options |= {"adapt": True, "tolerance": fineness["tolerance"]}
    elif mesh is None:
        mesh = mesh_of_coefficients(system_of(model), next(iter(fields.values())))
    if mesh is not None:
        if mesh.comm.size != comm.size:
            raise InputError("the mesh is shared by other ranks than comm: pass comm=mesh.comm")
        space, permute = moved_to(mesh, space)
        state = state.mapped(permute)
        fields = _fields_in(state, model, partial(function_of, space))
    return partial(FEMSolver, model, fields, **options), state


def _stored_model(metadata: Metadata) -> Model:
    if record := metadata["model"]:
        return recorded_model(metadata["alpha"], record)
    if "domain" in (metadata["case"] or {}):
        from tfch_fem.io.case.models import build_model
        from tfch_fem.io.case.validation import validate

        return build_model(validate(metadata["case"]))
    raise InputError(
        "its model held Python functions or UFL, which a file cannot keep: "
        "pass model= to load_checkpoint"
    )
