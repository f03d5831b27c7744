"""The table of a refinement study, with its observed orders, as columns, as text and as LaTeX.

With eₖ an error at level k, and hₖ the size of the steps or of the cells there, the observed order
is log(eₖ₋₁/eₖ) / log(hₖ₋₁/hₖ).
"""

from collections.abc import Mapping, Sequence
from math import isfinite, log, nan
from typing import NamedTuple

from tfch_fem.errors import InputError

_LATEX_ESCAPES = {c: "\\" + c for c in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
}
# The Greek letters that pdflatex has only as commands. It stops at the characters themselves.
_GREEK = (
    "αalpha βbeta γgamma δdelta εvarepsilon ζzeta ηeta θtheta ιiota κkappa λlambda μmu νnu ξxi πpi "
    "ρrho σsigma τtau υupsilon φphi χchi ψpsi ωomega ΓGamma ΔDelta ΘTheta ΛLambda ΞXi ΠPi ΣSigma "
    "ΦPhi ΨPsi ΩOmega"
)
_LATEX_ESCAPES |= {word[0]: f"$\\{word[1:]}$" for word in _GREEK.split()}
_STEPS, _ERROR, _ORDER, _VALUE = "{:d}", "{:.4e}", "{:.2f}", "{:.12g}"
_WIDTHS = {_STEPS: 8, _ERROR: 11, _ORDER: 6, _VALUE: 18}


class _Column(NamedTuple):
    name: str
    format: str
    latex: str
    """The heading in LaTeX, or nothing if the column is left out there."""
    order_of: str = ""
    """The name of the errors, if this column has their orders."""


class OrderTable:
    """A table with a row for each level. Its `size` is "dt" or "h"."""

    def __init__(self, size: str, exact: Sequence[str], is_true: bool, own: Sequence[str]) -> None:
        """Lay out the columns.

        `exact` names the fields that have true errors, and `is_true` says that all do. `own` names
        the user's own columns.
        """
        self.size, self._repeated = size, ("error", "order") if is_true else ()
        self._layout = [
            _Column("steps", _STEPS, "$N$" if size == "dt" else ""),
            _Column(size, _ERROR, "$h$" if size == "h" else ""),
            *_with_order("error", "order", "" if is_true else "difference"),
            _Column("energy", _VALUE, ""),
        ]
        for name in exact:
            error = f"$L^2$ error of {_as_text(name)}"
            self._layout += _with_order(f"error_{name}", f"order_{name}", error)
            if size == "dt":
                peak = "maximum in time"
                self._layout += _with_order(f"peak_error_{name}", f"peak_order_{name}", peak)
        for name in own:
            self._layout.append(_Column(name, _VALUE, _as_text(name)))
            self._layout += _with_order(f"difference_{name}", f"order_{name}", "difference")
        names = [column.name for column in self._layout]
        for name in (name for name in names if names.count(name) > 1):
            raise InputError(f"the table has a column '{name}': rename it in [output.columns]")
        self.columns: dict[str, list[float]] = {name: [] for name in names}

    def append(self, row: Mapping[str, float]) -> None:
        """Add a level's numbers. Its orders are computed here."""
        for column in self._layout:
            value = self._order(column.order_of) if column.order_of else row[column.name]
            self.columns[column.name].append(value)

    def heading(self) -> str:
        return self._line([column.name for column in self._layout])

    def last_line(self) -> str:
        values = ((column, self.columns[column.name][-1]) for column in self._layout)
        return self._line([c.format.format(x) if isfinite(x) else "-" for c, x in values])

    def latex(self) -> str:
        """Return the table as a `tabular` environment, which needs no package."""
        shown = [column for column in self._layout if column.latex]
        cells = ([_in_latex(column, x) for x in self.columns[column.name]] for column in shown)
        rows = [[column.latex for column in shown], *zip(*cells, strict=True)]
        heading, *body = (" & ".join(row) + r" \\" for row in rows)
        begin, rule = rf"\begin{{tabular}}{{{'r' * len(shown)}}}", r"\hline"
        return "\n".join([begin, rule, heading, rule, *body, rule, r"\end{tabular}", ""])

    def _order(self, name: str) -> float:
        errors, sizes = self.columns[name][-2:], self.columns[self.size][-2:]
        if len(errors) < 2 or not (all(error > 0 for error in errors) and sizes[1] < sizes[0]):
            return nan
        return log(errors[0] / errors[1]) / log(sizes[0] / sizes[1])

    def _line(self, cells: Sequence[str]) -> str:
        pairs = zip(self._layout, cells, strict=True)
        return " ".join(
            cell.rjust(max(_WIDTHS[column.format], len(column.name)))
            for column, cell in pairs
            if column.name not in self._repeated
        )


def _with_order(errors: str, orders: str, latex: str) -> list[_Column]:
    return [_Column(errors, _ERROR, latex), _Column(orders, _ORDER, latex and "order", errors)]


def _as_text(name: str) -> str:
    """Return a user's name in LaTeX that prints it, and does nothing else."""
    return "".join(_LATEX_ESCAPES.get(character, character) for character in name)


def _in_latex(column: _Column, value: float) -> str:
    if not isfinite(value):
        return "--"
    if not value:
        return "$0$"
    text = {_ERROR: "{:.3e}", _VALUE: "{:.8g}"}.get(column.format, column.format).format(value)
    mantissa, _, exponent = text.partition("e")
    return rf"${mantissa} \times 10^{{{int(exponent)}}}$" if exponent else f"${text}$"
