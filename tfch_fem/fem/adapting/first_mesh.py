"""The first mesh, fitted to initial fields that are functions of position."""

from collections.abc import Callable
from dataclasses import replace
from time import perf_counter

import firedrake as fd

from tfch_fem.fem.adapting.meshes import Plan, mesh_from
from tfch_fem.fem.adapting.remesher import Designer
from tfch_fem.mesh.adapt.equation import Equation
from tfch_fem.mesh.adapt.fineness import Fineness
from tfch_fem.mesh.adapt.fitting import FittedMesh
from tfch_fem.mesh.adapt.needs import Needs
from tfch_fem.mesh.adapt.probes import Sampler
from tfch_fem.mesh.adapt.sampled import Sampling
from tfch_fem.model.scales import Scale
from tfch_fem.parallel import Communicator, kept_on_root, on_root


def first_mesh(
    equation: Equation,
    sample: Sampler,
    shape: FittedMesh | None,
    tolerance: float,
    degree: int | None,
    comm: Communicator,
    reshape: Callable[[Fineness], FittedMesh] | None = None,
    is_noisy: bool = False,
) -> fd.MeshGeometry:
    """Return a mesh of the domain `shape` that is fitted to the fields which `sample` gives.

    Only rank 0 has the `shape`, and samples. `reshape` gives a shape that suits the fineness.
    Without a `degree`, the mesh's plan has the one that was chosen.
    """
    degree = 2 if degree is None and equation.needs_degree_two else degree

    def fineness_for(width: float) -> Fineness:
        assert shape
        return Fineness(tolerance, degree or 1, width, shape.extent, is_degree_free=degree is None)

    def estimate() -> tuple[Fineness, float]:
        assert shape
        sampling = Sampling(equation, sample, shape)
        scales, width = sampling.scales_and_width(is_rough=True)
        fineness = fineness_for(width)
        return fineness, 0.0 if is_noisy else sampling.least_vertices(scales, fineness)

    def survey() -> tuple[Plan, Needs, list[Scale]]:
        assert shape
        scales, width = Sampling(equation, sample, shape).scales_and_width()
        fineness = fineness_for(width)
        sampling = Sampling(equation, sample, start := reshape(fineness) if reshape else shape)
        needs = sampling.everywhere(fineness) if is_noisy else sampling.needs(scales, 0.0, fineness)
        return Plan(start, fineness), needs, scales

    began, designer = perf_counter(), Designer(equation, comm)
    # The survey of a mesh that cannot fit in memory would take many minutes.
    fineness, vertices = on_root(comm, estimate)
    designer.require_room(vertices, fineness, 0.0)
    start, needs, scales = kept_on_root(comm, survey) or (None, None, None)
    fineness, scales = comm.bcast((start and start.fineness, scales))
    coefficients = equation.coefficients(scales, [0.0])
    design = designer.design(start or Plan(None, fineness), needs, coefficients, 0.0)
    plan = designer.plan(design, 0.0, may_keep=is_noisy)
    plan = replace(plan, seconds=perf_counter() - began, sample=None if is_noisy else sample)
    return mesh_from(plan, comm)
