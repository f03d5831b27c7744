"""A bound on how far elasticity lowers the energy's second derivative by the fields.

The displacement follows a disturbance, but it relaxes less than it would if the strain at each
point were free. The stress then stays fixed. So the elastic energy's Hessian is at least that of
−½ σ:C⁻¹:σ − σ:e⁰ at a fixed σ. That is 0 if C does not depend on the fields and e⁰ is linear.
"""

from functools import partial

import firedrake as fd
import numpy as np
from ufl.algorithms import expand_derivatives
from ufl.classes import Zero

from tfch_fem.arrays import Array
from tfch_fem.fem.assembly.bulk import BulkTerm
from tfch_fem.fem.integrands import point_of
from tfch_fem.model.elasticity.law import HookesLaw


class ElasticSoftening:
    """Evaluates that bound at the cells' centres, with the latest displacement."""

    def __init__(self, law: HookesLaw, bulk: BulkTerm) -> None:
        weak, self._u, self._scales = bulk.weak, bulk.u, bulk.weak.scales
        mesh, varied = weak.space.mesh(), list(map(fd.variable, bulk.u))
        u = weak.auxiliary.appended(bulk.u)
        at = point_of({"grad"}, fd.SpatialCoordinate(mesh), weak.energy.time, u)
        density = fd.as_ufl(law.enthalpy(at._replace(u=varied), law.stress(at)))
        slopes = [expand_derivatives(fd.diff(density, each)) for each in varied]
        hessian = [expand_derivatives(fd.diff(slope, each)) for slope in slopes for each in varied]
        self._comm, self._sample = mesh.comm, None
        if not all(isinstance(entry, Zero) for entry in hessian):
            space = fd.VectorFunctionSpace(mesh, "DG", 0, dim=len(hessian))
            interpolator = fd.get_interpolator(fd.interpolate(fd.as_vector(hessian), space))
            self._sample = partial(interpolator.assemble, tensor=fd.Function(space))

    def concavities(self, u: Array) -> list[float]:
        """Return numbers c such that the Hessian plus diag(c) is semidefinite, by Gershgorin."""
        if not self._sample:
            return [0.0] * len(u)
        self._u.write(u)
        gaps = np.array([scale.gap for scale in self._scales])
        hessians = self._sample().dat.data_ro.reshape(-1, len(u), len(u))
        own = np.diagonal(hessians, axis1=1, axis2=2)
        worst = (np.abs(hessians) @ gaps / gaps - np.abs(own) - own).max(axis=0, initial=0.0)
        return np.max(self._comm.allgather(worst), axis=0).tolist()
