"""The Caputo derivative as a term of a UFL form.

For 0 < α < 1 it is ∂ₜᵅu(t) = ∫₀ᵗ (t − s)^(−α) u′(s) ds / Γ(1 − α), and for α = 1 it is u′(t).
A tempering or several orders give it another kernel, as model/kernels.py describes.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import firedrake as fd
import ufl
from pyadjoint import AdjFloat
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_type
from ufl.algorithms.map_integrands import map_integrands
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag
from ufl.domain import extract_unique_domain

from tfch_fem.errors import InputError
from tfch_fem.fem.domain.doubles import require_doubles
from tfch_fem.fem.domain.nodes import is_uniform
from tfch_fem.fem.internals import with_operands
from tfch_fem.model.kernels import Kernel, checked_kernel, parameters_of_kernel
from tfch_fem.support.scalars import number


class Caputo(ufl.Coefficient):
    """The Caputo derivative ∂ₜᵅu, for 0 < α ≤ 1, as a term in a form for `FractionalStepper`.

    Args:
        u: This is the unknown, a part of `split(u)`, or a linear expression such as `grad(u)`.
        alpha: The order is a number, or UFL in Constants such as the time and in Functions of
            the space "R". Each step uses its present value.
        orders: In place of `alpha`, this is a list of terms such as {"alpha": 0.5, "weight": 2},
            whose values are given as `alpha` is. A function of α is a distribution of orders.
        tempering: The kernel is multiplied by exp(−tempering t). It is given as `alpha` is, but
            can change during a run only with the direct history.
    """

    def __init__(
        self,
        u: Expr,
        alpha: float | Expr | None = None,
        *,
        orders: Sequence[Mapping[str, Any]] | Callable[[float], float] | None = None,
        tempering: float | Expr | None = None,
    ) -> None:
        given = parameters_of_kernel({"alpha": alpha, "orders": orders, "tempering": tempering})
        self._parameters = {name: _parameter(name, value) for name, value in given.items()}
        self._first_kernel = self._present_kernel()
        coefficients = extract_coefficients(u) if isinstance(u, Expr) else ()
        if any(isinstance(coefficient, Caputo) for coefficient in coefficients):
            raise InputError("Caputo derivatives cannot be nested: add the inner one as a field")
        if not coefficients:
            raise InputError("Caputo takes the unknown Function, not a test or a trial function")
        # A stand-in with the right shape, which the stepper replaces.
        mesh: fd.MeshGeometry = extract_unique_domain(u)
        element = fd.FiniteElement("DG" if mesh.ufl_cell().is_simplex else "DQ", mesh.ufl_cell(), 1)
        shaped = fd.TensorElement(element, shape=u.ufl_shape) if u.ufl_shape else element
        super().__init__(ufl.FunctionSpace(mesh, shaped))
        self.operand = u

    @property
    def parameters(self) -> list[float | Expr]:
        """The kernel's orders, then their weights and then its tempering, as numbers or UFL."""
        return list(self._parameters.values())

    @property
    def kernel(self) -> Kernel:
        """The kernel at the present values of its parameters."""
        may_vary = any(isinstance(each, Expr) for each in self._parameters.values())
        return self._present_kernel() if may_vary else self._first_kernel

    @property
    def may_remember(self) -> bool:
        """Whether the derivative has a memory, or could have one at other values of its UFL."""
        orders = self.parameters[: len(self._parameters) // 2]
        return any(isinstance(order, Expr) or order < 1 for order in orders)

    def _present_kernel(self) -> Kernel:
        values = {name: uniform_value(value) for name, value in self._parameters.items()}
        if 1 < (alpha := values.get("alpha", 1)) < 2:
            raise InputError(
                f"alpha must be at most 1, not {alpha:g}. Add the rate w as a field, with the "
                f"equation Caputo(u, 1) − w = 0, and write Caputo(w, {alpha - 1:g}) for this "
                "derivative"
            )
        return checked_kernel(values)

    def __new__(cls, *_: object, **__: object) -> "Caputo":
        return object.__new__(cls)

    def along(self, u: fd.Function, rate: Expr) -> Expr:
        """Return this term with the derivative ∂ₜᵅu of the whole unknown replaced by `rate`."""
        direction = fd.Function(u.function_space())
        linear = expand_derivatives(ufl.derivative(self.operand, u, direction))
        return ufl.replace(linear, {direction: rate})


def with_rates(form: ufl.Form, u: fd.Function, rate_of: Callable[[Caputo], Expr]) -> ufl.Form:
    """Return the form with each Caputo term replaced by its discretisation, `rate_of(term)`.

    `ufl.replace` would not do, since it first expands any `derivative` in the form.
    """

    def substituted(node: Expr, *operands: Expr) -> Expr:
        if isinstance(node, Caputo):
            return node.along(u, rate_of(node))
        return with_operands(node, *operands)

    return map_integrands(lambda integrand: map_expr_dag(substituted, integrand), form)


def caputo_terms(form: ufl.Form, u: fd.Function) -> list[Caputo]:
    """Return the form's Caputo terms. Raises InputError if the stepper cannot solve the form."""
    if not isinstance(u, fd.Function):
        raise InputError("u must be a Function: give the whole of a mixed one")
    if not isinstance(form, ufl.Form) or len(form.arguments()) != 1:
        raise InputError(
            "F must be a residual form with one test function: write the unknown u in place of a "
            "trial function, and a − L in place of a == L"
        )
    if form.arguments()[0].function_space() != u.function_space():
        raise InputError("F's test function must be in the same space as u")
    terms = [term for term in form.coefficients() if isinstance(term, Caputo)]
    if not terms:
        raise InputError("F has no time derivative: add one, as in Caputo(u, alpha) * v * dx")
    require_doubles("u", [u])
    require_doubles("F", [form, *(part for t in terms for part in (t.operand, *t.parameters))])
    inside = [c for term in terms for c in extract_coefficients(term.operand)]
    parts = [part for part in u.subfunctions if part is not u]
    if any(c is part for c in (*form.coefficients(), *inside) for part in parts):
        raise InputError("F holds u.sub(i) or u.subfunctions, which are not unknowns: use split(u)")
    for term in terms:
        _require_linear_operand(term, u)
        slope = expand_derivatives(
            ufl.derivative(form, term, ufl.Coefficient(term.ufl_function_space()))
        )
        if any(isinstance(coefficient, Caputo) for coefficient in slope.coefficients()):
            raise InputError("F must be linear in its Caputo derivatives, since L1+ averages them")
    return terms


def _require_linear_operand(term: Caputo, u: fd.Function) -> None:
    others = [c for c in extract_coefficients(term.operand) if c is not u]
    if others or any(extract_type(term.operand, kind) for kind in (fd.Constant, ufl.Argument)):
        raise InputError(
            "Caputo must act on the unknown u alone: move other Functions and Constants outside "
            "it, since they could change in time"
        )
    if u in extract_coefficients(term.along(u, fd.Function(u.function_space()))):
        raise InputError(
            "Caputo must act on an expression that is linear in u, since it has no chain rule: "
            "add that expression as a field"
        )


def uniform_value(value: float | Expr) -> float:
    """Evaluate a number, or a UFL expression in Constants and in Functions of the space "R"."""
    if isinstance(value, Expr) and not isinstance(value, fd.Function):
        value = ufl.replace(value, {c: fd.Constant(float(c)) for c in extract_coefficients(value)})
    return float(value)


def may_be_a_control(value: float | Expr) -> bool:
    """Return whether a kernel's parameter holds a Function, by which a tape may differentiate."""
    return isinstance(value, Expr) and bool(extract_coefficients(value))


def temperings_of(terms: Sequence[Caputo]) -> list[float]:
    """Return the present temperings of the terms that need a history."""
    return [uniform_value(term.parameters[-1]) for term in terms if term.may_remember]


def _parameter(name: str, value: Any) -> float | Expr:
    """Return one of a kernel's parameters as a float or as UFL that is uniform in space."""
    if isinstance(value, AdjFloat):
        raise InputError(f'{name} is taped, so it must be a Function in the space "R"')
    if isinstance(value, Expr) and not is_uniform(value):
        raise InputError(
            f"{name} may vary in time, but not in space: for regions of different memories, add a "
            "Caputo term for each, with that region's measure"
        )
    return value if isinstance(value, Expr) else float(number(name, value))
