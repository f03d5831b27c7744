"""The quantities of a field that a formula may use, such as ddx(c), and their chain rules.

To add one, give it a row here and a part in the `Point` of model/rules.py. A formula then writes it
as name(c), and a Python function takes it as the argument name_c.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from tfch_fem.errors import InputError
from tfch_fem.model.formulas.calculus import degree, derivatives
from tfch_fem.model.formulas.trees import Term, as_term, operands_first


class Quantity(NamedTuple):
    """Where a `Point` holds a quantity: in `part`, by field, and then by `axis` if it has one."""

    part: str
    axis: int | None = None


QUANTITIES = {
    "ddx": Quantity("grad", 0),
    "ddy": Quantity("grad", 1),
    "ddz": Quantity("grad", 2),
    "laplacian": Quantity("laplacian"),
    "rate": Quantity("rate"),
}
_UNIFORM = "t", "epsilon"  # the variables that are the same everywhere


def variable_for(quantity: str, field: str) -> str:
    """Return the name under which a formula's variables have a field's quantity."""
    return f"{quantity}({field})"


def is_a_slope(variable: str) -> bool:
    """Return whether a formula's variable is a field's derivative along an axis."""
    quantity, bracket, _ = variable.partition("(")
    return bool(bracket) and quantity in QUANTITIES and QUANTITIES[quantity].part == "grad"


def quantity_of(
    quantity: str, tree: Term, leaves: Mapping[str, Term], leaf: Callable[[str], Term | None]
) -> Term:
    """Return a quantity of a formula in the variables `leaves`, by the chain rule.

    `leaf` returns a variable's tree, or None if the formula may not use that variable.
    """
    axis, inside = QUANTITIES[quantity].axis, set(map(id, operands_first([tree])))
    used = {name: term for name, term in leaves.items() if id(term) in inside}
    inner: dict[str, Term] = {}
    for name in used:
        if (found := leaf(variable_for(quantity, name))) is not None:
            inner[name] = found
        elif axis is not None and name in ("x", "y", "z"):
            inner[name] = as_term(float(name == "xyz"[axis]))
        elif name not in _UNIFORM or (name == "t" and axis is None):
            advice = ". Of second derivatives, there is only laplacian" if is_a_slope(name) else ""
            raise InputError(f"{quantity} cannot be taken of {name}{advice}")
    variables = [used[name] for name in inner]
    if axis is None and degree(tree, variables) > 1:
        raise InputError(
            f"{quantity} takes a field, or a sum of fields with constant factors: write out the "
            "chain rule" + (", which holds only for alpha = 1" if quantity == "rate" else "")
        )
    pairs = zip(derivatives(tree, variables), inner.values(), strict=True)
    terms = [outer * slope for outer, slope in pairs]
    return sum(terms[1:], terms[0]) if terms else as_term(0.0)
