"""Each argument of Firedrake's problem and solver, against Firedrake's own backward Euler steps."""

from inspect import signature

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner
from problems import box, field

import tfch_fem as tf

DT = 0.1
KRYLOV = {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_rtol": 1e-3, "snes_rtol": 1e-10}


class RunSupervisor(fd.PCBase):
    """A preconditioner that does nothing, and tells its `appctx` that it was set up."""

    def initialize(self, pc):
        self.get_appctx(pc)["calls"].append(pc.getOptionsPrefix())

    def update(self, pc):
        pass

    def apply(self, pc, x, y):
        x.copy(y)

    applyTranspose = apply


def constants(space):
    return fd.VectorSpaceBasis(constant=True, comm=space.comm)


def halve(_, residual):
    residual.scale(0.5)


# From the unknown, the time derivative's term and a list that callbacks may fill.
ARGUMENTS = {
    "J": lambda u, rate, _: {"J": fd.derivative(rate + inner(grad(u), grad(v_of(u))) * dx, u)},
    "Jp": lambda u, rate, _: {"Jp": fd.derivative(rate, u), "solver_parameters": KRYLOV},
    "objective": lambda u, *_: {"objective": u**2 * dx},
    "form_compiler_parameters": lambda *_: {"form_compiler_parameters": {"quadrature_degree": 1}},
    "is_linear": lambda *_: {"is_linear": True},
    "restrict": lambda *_: {"restrict": True},
    "pre_apply_bcs": lambda *_: {
        "pre_apply_bcs": False,
        "solver_parameters": {"snes_type": "ksponly"},
    },
    "solver_parameters": lambda *_: {"solver_parameters": {"snes": {"type": "ksponly"}}},
    "appctx": lambda u, _, calls: {
        "appctx": {"calls": calls},
        "options_prefix": "mine",
        "solver_parameters": KRYLOV
        | {"pc_type": "python", "pc_python_type": f"{__name__}.RunSupervisor"},
    },
    "nullspace": lambda u, *_: {
        "nullspace": constants(u.function_space()),
        "solver_parameters": KRYLOV | {"snes_type": "ksponly"},
    },
    "transpose_nullspace": lambda u, *_: {
        "transpose_nullspace": constants(u.function_space()),
        "solver_parameters": KRYLOV | {"snes_type": "ksponly"},
    },
    "near_nullspace": lambda u, _, calls: {
        "near_nullspace": constants(u.function_space()),
        "post_jacobian_callback": lambda _, J: calls.append(J.getNearNullSpace().hasConstant()),
    },
    "pre_jacobian_callback": lambda u, _, calls: {
        "pre_jacobian_callback": lambda x: calls.append(round(x.sum(), 6))
    },
    "pre_function_callback": lambda u, _, calls: {
        "pre_function_callback": lambda x: calls.append(round(x.sum(), 6))
    },
    "post_function_callback": lambda *_: {"post_function_callback": halve},
}


def v_of(u):
    return fd.TestFunction(u.function_space())


def test_no_argument_is_left_out():
    classes = fd.NonlinearVariationalProblem, fd.NonlinearVariationalSolver
    names = {name for each in classes for name in signature(each.__init__).parameters}
    elsewhere = {"options_prefix", "post_jacobian_callback", "marking_callback"}
    assert names - {"self", "problem", "F", "u", "bcs"} == ARGUMENTS.keys() | elsewhere


@pytest.mark.parallel([1, 2])
def test_each_argument_does_what_it_does_in_firedrake():
    mesh, t = box(8), fd.Constant(0.0)
    for name, arguments in ARGUMENTS.items():
        u, old, plain = (field(mesh, lambda x: 1 + x * x) for _ in range(3))
        bc, v, calls = fd.DirichletBC(u.function_space(), 1 + 5 * t, 1), v_of(u), ([], [])
        bc = None if name.endswith("nullspace") else bc  # it would hold the constants
        rest = {w: (inner(grad(w), grad(v)) + 0.1 * w**3 * v) * dx for w in (u, plain)}
        rate, difference = tf.Caputo(u, 1) * v * dx, (plain - old) / DT * v * dx
        stepper = tf.FractionalStepper(
            rate + rest[u], u, bc, t=t.assign(0), scheme="bdf", max_order=1,
            **arguments(u, rate, calls[0]),
        )  # fmt: skip
        options = arguments(plain, difference, calls[1])
        of_problem = options.keys() & signature(fd.NonlinearVariationalProblem.__init__).parameters
        given = {key: options.pop(key) for key in of_problem}
        problem = fd.NonlinearVariationalProblem(difference + rest[plain], plain, bc, **given)
        solver = fd.NonlinearVariationalSolver(problem, **options)
        for _ in range(2):
            stepper.advance(DT)
            solver.solve()
            old.assign(plain)
            np.testing.assert_allclose(u.dat.data_ro, plain.dat.data_ro, 1e-11, err_msg=name)
        assert calls[0] == calls[1], name


def test_what_a_stepper_cannot_honour_is_refused():
    u = field(box(4), lambda x: x)
    F, bc = tf.Caputo(u, 0.5) * v_of(u) * dx, fd.DirichletBC(u.function_space(), 0, 1)
    for options, words in (
        ({"marking_callback": print}, "marking_callback would refine"),
        ({"solver_parameters": {"snes_grid_sequence": 1}}, "snes_grid_sequence would refine"),
        ({"restrict": True, "bounds": (u, u)}, "restrict must be False"),
    ):
        with pytest.raises(tf.InputError, match=words):
            tf.FractionalStepper(F, u, bc, **options)


def test_a_restriction_that_would_hold_another_field_is_refused():
    space = fd.FunctionSpace(box(4), "CG", 1)
    u = fd.Function(space * space)
    bc = fd.DirichletBC(u.function_space().sub(0), 1, 1)
    with pytest.raises(tf.InputError, match="values that have no condition"):
        tf.FractionalStepper(inner(tf.Caputo(u, 0.5), v_of(u)) * dx, u, bc, restrict=True)
