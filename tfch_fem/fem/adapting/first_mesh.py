"""The first mesh, fitted to initial fields that are functions of position."""

from collections.abc import Callable
from dataclasses import replace
from time import perf_counter

import firedrake as fd

from tfch_fem.fem.adapting.meshes import Plan, mesh_from
from tfch_fem.fem.adapting.remesher import Designer
from tfch_fem.parallel import Communicator, kept_on_root
from tfch_fem.remeshing.equation import Equation
from tfch_fem.remeshing.fineness import Fineness
from tfch_fem.remeshing.fitting import FittedMesh
from tfch_fem.remeshing.needs import Needs
from tfch_fem.remeshing.probes import Sampler
from tfch_fem.remeshing.sampled import Sampling


def first_mesh(
    equation: Equation,
    sample: Sampler,
    shape: FittedMesh | None,
    tolerance: float,
    degree: int,
    comm: Communicator,
    reshape: Callable[[Fineness], FittedMesh] | None = None,
    is_noisy: bool = False,
) -> fd.MeshGeometry:
    """Only rank 0 has the `shape`, and samples. `reshape` gives one that suits the fineness."""

    def survey() -> tuple[Plan, Needs]:
        assert shape
        scales, width = Sampling(equation, sample, shape).scales_and_width()
        fineness = Fineness(tolerance, degree, width, shape.extent)
        sampling = Sampling(equation, sample, start := reshape(fineness) if reshape else shape)
        needs = sampling.everywhere(fineness) if is_noisy else sampling.needs(scales, 0.0, fineness)
        return Plan(start, fineness), needs

    began = perf_counter()
    start, needs = kept_on_root(comm, survey) or (None, None)
    fineness = comm.bcast(start and start.fineness)
    designer = Designer(equation, comm)
    design = designer.design(start or Plan(None, fineness), needs, 0.0)
    plan = designer.plan(design, 0.0, may_keep=is_noisy)
    return mesh_from(replace(plan, seconds=perf_counter() - began), comm)
