"""A model's mobility as UFL: a scalar or a tensor, uniform or not."""

from typing import Any

import firedrake as fd
import numpy as np
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr
from ufl.utils.stacks import StackDict

from tfch_fem.errors import InputError, require_positive
from tfch_fem.fem.domain.measures import WeightedMeasure
from tfch_fem.fem.domain.nodes import is_uniform
from tfch_fem.model.equation import CahnHilliard


class Mobility:
    def __init__(self, model: CahnHilliard, phi: fd.Function, dx: WeightedMeasure) -> None:
        self._given: Any = model.mobility
        self._mesh, self._phi, self._dx = phi.function_space().mesh(), phi, dx
        if model.constant_mobility:
            self._given = fd.Constant(model.constant_mobility)
        self._at_phi = self._unclipped(phi)
        shape, dimension = self._at_phi.ufl_shape, self._mesh.geometric_dimension
        if shape not in ((), (dimension, dimension)):
            raise InputError(
                f"mobility has the shape {shape}: in {dimension} dimension(s) it must be a scalar "
                f"or a {dimension} × {dimension} tensor"
            )
        functions = extract_coefficients(self._at_phi)
        self.is_uniform = is_uniform(self._at_phi) and not functions
        """Whether it is a scalar that is made of numbers and Constants alone."""
        self.follows_phi = any(each is phi for each in functions)
        self._number = model.constant_mobility
        if self.is_uniform:
            require_positive(mobility=self.uniform_value())
        else:
            self._check(model.potential.wells)

    def at(self, phi: Expr) -> Expr:
        """Never negative, as 1 − φ² is where φ overshoots a well."""
        if self._number:
            return self._at_phi
        mobility = self._unclipped(phi)
        if mobility.ufl_shape:
            return fd.conditional(fd.tr(mobility) > 0, 1.0, 0.0) * mobility
        return fd.max_value(mobility, 0.0)

    def _unclipped(self, phi: Expr) -> Expr:
        return given_mobility(self._given, self._mesh, phi)

    def uniform_value(self) -> float:
        """The value of a uniform mobility, from the present values of its Constants."""
        if self._number:
            return self._number
        value = float(np.real(self._at_phi.evaluate((), {}, (), StackDict())))
        if not np.isfinite(value):
            raise InputError(f"mobility must be finite, not {value}")
        return max(value, 0.0)

    def mean(self) -> float:
        """The mean over the domain: at present if it is uniform, and otherwise at the start."""
        return self.uniform_value() if self.is_uniform else self._first_mean

    def _check(self, wells: tuple[float, float]) -> None:
        """Refuse one that is mostly negative, or a tensor that is unsymmetric or indefinite."""
        mobility, mean = self._at_phi, self._mean_if_usable(self._phi)
        if mean == 0 and self.follows_phi:
            # A run may be resumed with φ beyond its phases, so the formula is judged between them.
            field = fd.Function(self._phi.function_space())
            values = np.interp([0.05, 0.5, 0.95], [0, 1], wells)
            mean = np.min([self._mean_if_usable(field.assign(float(phi))) for phi in values])
        if not 0 < mean < np.inf:
            raise InputError("mobility must be finite and not negative, and somewhere positive")
        self._first_mean = float(mean)
        if not mobility.ufl_shape:
            return
        cells = fd.TensorFunctionSpace(self._mesh, "DG", 0)
        tensors = fd.Function(cells).interpolate(self.at(self._phi)).dat.data_ro
        tensors = tensors.reshape(-1, *mobility.ufl_shape)
        rounding = 1e-10 * np.abs(tensors).max(axis=(1, 2))
        skew = np.abs(tensors - tensors.swapaxes(1, 2)).max(axis=(1, 2))
        is_bad = (skew > rounding) | (np.linalg.eigvalsh(tensors)[:, 0] < -rounding)
        if any(self._mesh.comm.allgather(bool(is_bad.any()))):
            raise InputError("a tensor mobility must be symmetric, with no negative eigenvalue")

    def _mean_if_usable(self, phi: fd.Function) -> float:
        """The mean mobility; but 0 if much of it is negative, and nan if any is not finite."""
        mobility = self._unclipped(phi)
        scalar: Any = fd.tr(mobility) / mobility.ufl_shape[0] if mobility.ufl_shape else mobility
        total, size = (fd.assemble(each * self._dx) for each in (scalar, abs(scalar)))
        if not np.isfinite(size):
            return np.nan
        return total / fd.assemble(fd.Constant(1.0) * self._dx) if total > 0.9 * size else 0.0


def given_mobility(given: Any, mesh: fd.MeshGeometry, phi: Expr) -> Expr:
    """`CahnHilliard.mobility` at φ."""
    if callable(given) and not isinstance(given, Expr):
        given = given(fd.SpatialCoordinate(mesh), phi)
    if isinstance(given, np.ndarray):
        given = given.tolist()
    if not isinstance(given, list | tuple):
        return fd.as_ufl(given)
    try:
        return fd.as_tensor(given)
    except ValueError:
        raise InputError("mobility must have rows of one length, to be a tensor") from None
